# Pick a tall cylinder up from the side, and put it down standing.
#
# The robot chooses how high it grasps and from which side. It remembers the height, so it puts the
# cylinder down on the table, and not into it or above it, even if it was pushed on the way.

robot: panda
dynamics: joint_acceleration
horizon: {duration: 8.0, dt: 0.02}

state:                            # the paper's state, and one point for the approach
  pos: position
  vel: velocity
  rot: orientation
  f_lim: joint_limit_violation
  ahead: {position: tip, point: [0, 0, 8 cm]}     # 8 cm in front of the fingers

initial: {q: ready}
limits: {margin: 0.05}            # rad that each joint keeps from its ends

scene:
  clearance: 10 mm
  table: {height: 0, size: [1.3, 1.4], center: [0.35, 0]}
  cylinder:
    cylinder: {radius: 20 mm, height: 0.36}
    position: [0.55, 0.3, 0.18]
    mass: 100 g

viapoints:
  approach:                       # the open hand points at the cylinder, from whichever side
    time: 2.2
    ahead.xy: {target: grasp.pos, precision: 1e5}
    vel: {target: 0, precision: 100}
  closing_in:                     # and it stays level as it moves in
    time: [2.2, 3.0]
    vel.z: {target: 0, precision: 30}
    rot: {target: &level {rpy: [pi, -pi/2, 0]}, precision: [100, 100, 0]}
  grasp:
    time: 3.0
    pos: {target: cylinder, tolerance: [1 mm, 1 mm, free]}
    pos.z: {target: 0.21, precision: 120, min: 5 cm, max: 33 cm}     # anywhere along it
    vel: {target: 0, tolerance: 1 cm/s}
    gripper: close
    object: cylinder
  closing:                        # the fingers take about a second
    time: [3.0, 4.0]
    dq: {target: 0, tolerance: 0.03}
  lift: {time: 4.9}
  place:
    time: 6.3
    pos: {target: [0.55, -0.15, 0.2], tolerance: [1 mm, 1 mm, free]}
    vel: {target: 0, tolerance: 1 cm/s}
    gripper: open
    object: cylinder
  opening:
    time: [6.3, 7.3]
    dq: {target: 0, tolerance: 0.03}
  retreat:                        # the hand backs away along its own axis
    time: 8.0
    ahead.xy: {target: place.pos, tolerance: 5 mm}
    dq: {target: 0, tolerance: 0.03}
  upright:                        # the hand is level, and free to turn about the vertical
    time: [3.0, 8.0]
    rot: {target: *level, tolerance: [0.01, 0.01, free]}
  throughout:
    time: [0, 8.0]
    f_lim: {target: 0, precision: 100}            # the paper's soft limits; hard ones hold too
    q: {target: ready, precision: 0.002}          # so that the elbow comes back after a push

correlations:
  lift_height:
    from: grasp
    to: lift
    pos.z: {offset: 10 cm, tolerance: 1 mm}
  place_height:
    from: grasp
    to: place
    pos.z: {tolerance: 1 mm}

control: {precision: 0.01}
