# Touch down somewhere along a line, go up, and come back to the same spot.
#
#   slscli check task.yaml        finds mistakes
#   slscli solve task.yaml        writes controller.npz
#   slscli visualize              shows it
#   slscli simulate --push 1.0:q=0.05

robot: panda                      # or fr3, ur5, a profile's path, or {urdf: PATH, tip: FRAME}
dynamics: joint_acceleration      # what the control is; also joint_velocity and joint_torque
horizon: {duration: 5.0, dt: 20 ms}

state:                            # what the terms below can name, beside q and dq
  pos: position                   # of the robot's tip
  rot: orientation

initial: {q: ready}               # a pose of the profile, or a list of joint angles
limits: {scale: 0.5}              # half the robot's speed, for a first run

scene:
  table: {height: 0, size: [1.1, 1.1], center: [0.3, 0]}

viapoints:
  touch:
    time: 2.0
    pos: {target: [0.5, 0.1, 0.1], tolerance: [1 mm, 10 cm, 1 mm]}   # y is left to the robot
    dq: {target: 0, tolerance: 0.01}
  away:
    time: 3.5
    pos: {target: [0.45, -0.2, 0.3], tolerance: 2 cm}
  back:
    time: 5.0
    dq: {target: 0, tolerance: 0.01}
  hand_down:
    time: [2.0, 5.0]              # a window: the term holds at every step of it
    rot: {target: {rpy: [180 deg, 0, 0]}, tolerance: [2 deg, 2 deg, free]}

correlations:                     # the value at `to` is the value at `from`, whatever that was
  same_spot:
    from: touch
    to: back
    pos: {tolerance: 2 mm}

control: {precision: 0.01}        # the weight on effort: higher is gentler and less exact
