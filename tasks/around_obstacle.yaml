# Carry the cylinder past a post that stands in the straight way.
#
# Nothing says how to get round. The hard limits include a clearance between the scene and the arm
# with what it holds, and the plan finds its own way.

robot: panda
dynamics: joint_acceleration
horizon: {duration: 8.0, dt: 0.02}

state:
  pos: position
  rot: orientation
  ahead: {position: tip, point: [0, 0, 8 cm]}     # 8 cm in front of the fingers

initial: {q: ready}
limits: {margin: 0.05}            # rad that each joint keeps from its ends

scene:
  clearance: 15 mm
  table: {height: 0, size: [1.3, 1.4], center: [0.35, 0]}
  cylinder:
    cylinder: {radius: 20 mm, height: 0.36}
    position: [0.55, 0.35, 0.18]
    mass: 100 g
  post:
    box: [8 cm, 8 cm, 0.6]
    position: [0.64, 0.05, 0.3]

viapoints:
  approach:                       # the open hand points at the cylinder, from whichever side
    time: 1.9
    ahead.xy: {target: grasp.pos, tolerance: 1 mm}
  grasp:
    time: 2.7
    pos: {target: cylinder, tolerance: [1 mm, 1 mm, free]}
    pos.z: {target: 0.21, precision: 120, min: 5 cm, max: 33 cm}     # anywhere along it
    gripper: close
    object: cylinder
  closing:                        # the fingers take about a second
    time: [2.7, 3.7]
    dq: {target: 0, tolerance: 0.02}
  lift: {time: [4.4, 5.5]}
  place:
    time: 6.2
    pos: {target: [0.55, -0.3, 0.2], tolerance: [1 mm, 1 mm, free]}
    gripper: open
    object: cylinder
  opening:
    time: [6.2, 7.2]
    dq: {target: 0, tolerance: 0.02}
  retreat:                        # the hand backs away along its own axis
    time: 8.0
    ahead.xy: {target: place.pos, tolerance: 2 mm}
    dq: {target: 0, tolerance: 0.02}
  upright:                        # the hand is level, and free to turn about the vertical
    time: [1.9, 8.0]
    rot: {target: {rpy: [pi, -pi/2, 0]}, tolerance: [0.01, 0.01, free]}
  throughout:
    time: [0, 8.0]
    q: {target: ready, precision: 0.002}          # so that the elbow comes back after a push

correlations:
  lift_height:                    # a bound on a correlation: at least 5 cm above the grasp
    from: grasp
    to: lift
    pos.z: {min: 5 cm}
  place_height:
    from: grasp
    to: place
    pos.z: {tolerance: 1 mm}

control: {precision: 0.01}
