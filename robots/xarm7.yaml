# The UFACTORY xArm 7, with nothing on its flange.
# Made by `slscli robot` from xarm7.urdf. Check each guess before a real arm moves.
name: xarm7                       # what `deploy --robot` must say
urdf: package://example-robot-data/robots/xarm_description/urdf/xarm7.urdf
srdf: package://example-robot-data/robots/xarm_description/srdf/xarm7.srdf

tip: link_eef                     # a guess

# The URDF lacks these. Put the maker's figures in their place.
limits:
  acceleration: 4                 # a cautious guess

# Links that touch nearly always, besides neighbours. A guess, from random postures.
touching: []

poses:
  ready: [0, -0.39, 0, 0.62, 0, 1.01, 0]  # a guess, clear of itself and a table
