# The SO-101. It has five joints, so it cannot take every orientation.
# Made by `slscli robot` from so101.urdf. Check each guess before a real arm moves.
name: so101                       # what `deploy --robot` must say
urdf: package://example-robot-data/robots/so_arm_description/urdf/so101.urdf

tip: gripper_frame_link           # a guess
tool:
  position: [-0.0205, 0, -0.0037]  # measured: between the fingertips
  orientation: {rpy: [0, 0, -pi/2]}  # z points out, and y closes

# Measured on its shapes: one moving jaw, 82 mm wide when open.
gripper:
  joint: gripper
  time: 1                         # s; a guess
  force: 40                       # N; a guess

# The URDF lacks these. Put the maker's figures in their place.
limits:
  acceleration: 4                 # a cautious guess

# Links that touch nearly always, besides neighbours. A guess, from random postures.
touching: []

poses:
  ready: [0, -0.54, 0.26, 1.32, 0.07]  # a guess, clear of itself and a table
