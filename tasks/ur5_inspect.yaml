# A UR5 under torque control looks at two parts from the same height, and returns to the first.
#
# The height of the first look is loose. The second look and the return repeat whatever it was.

robot: ur5
dynamics: joint_torque            # the desired torque is gravity compensation
horizon: {duration: 6.0, dt: 0.02}

state:
  pos: position
  gaze: axis                      # where the tip's z axis points

initial: {q: ready}

scene:
  table: {size: [1.3, 1.3], center: [0.35, 0]}
  first_part: {box: [0.1, 0.1, 0.06], position: [0.55, 0.3, 0.03]}
  second_part: {cylinder: {radius: 5 cm, height: 0.1}, position: [0.5, -0.3, 0.05]}

viapoints:
  first_look:
    time: 1.8
    pos: {target: [0.55, 0.3, 0.2], tolerance: [1 mm, 1 mm, 5 cm]}
    dq: {target: 0, tolerance: 0.01}
  second_look:
    time: 4.0
    pos.xy: {target: second_part, tolerance: 1 mm}
    dq: {target: 0, tolerance: 0.01}
  return:
    time: 6.0
    dq: {target: 0, tolerance: 0.01}
  looking_down:
    time: [1.8, 6.0]
    gaze: {target: [0, 0, -1], tolerance: 0.02}
  calm:                           # a light wrist costs almost no torque, and would spin
    time: [0, 6.0]
    dq: {target: 0, precision: 0.02}

correlations:
  same_height:
    from: first_look
    to: second_look
    pos.z: {tolerance: 1 mm}
  same_view:
    from: first_look
    to: return
    pos: {tolerance: 1 mm}

control: {precision: [0.01, 0.01, 0.01, 1, 1, 1]}
