# The first experiment of Girgin, Jankowski and Calinon, with their weights.
#
# Put the mug down anywhere near a spot, fetch a sugar cube, and drop it where the mug ended up.
# `deploy` starts with the mug in the hand, and works the gripper.
# The controller is that of a point mass, and the arm's tip follows it by inverse kinematics.

robot: panda
dynamics: {type: point_mass, dim: 3}
horizon:
  steps: 100
  dt: 0.01
  slowdown: 8                     # no Panda does this in one second, so the arm takes eight

initial: {pos: [0.35, 0, 0.4], q: ready}

scene:
  table: {size: [1.1, 1.1], center: [0.3, 0.1]}
  mug:                            # the paper's task goes into the mug, so these two are only drawn
    cylinder: {radius: 32 mm, height: 70 mm}
    position: [0.35, 0, 0.385]
    solid: false
    held: true
  sugar: {box: [2 cm, 2 cm, 2 cm], position: [0.4, 0.35, 0.05], color: "#ffffff", solid: false}
  stand: {cylinder: {radius: 15 mm, height: 4 cm}, position: [0.4, 0.35, 0.02], solid: false}

viapoints:
  mug:
    step: 20
    pos: {target: [0.5, 0, 0.05], precision: [1e3, 1e3, 1e5]}
    vel: {target: 0, precision: 1e5}
    gripper: open
    object: mug
  sugar:
    step: 70
    pos: {target: [0.4, 0.35, 0.05], precision: 1e5}
    vel: {target: 0, precision: 1e5}
    gripper: close
    object: sugar
  let_go: {step: 100, gripper: open, object: sugar}

correlations:
  drop:
    from: mug
    to: {step: 100}
    pos: {precision: 1e5}

control: {precision: 0.01}
