# The Franka Research 3 with the Franka Hand, system 5.9 or later.
# Its joints are placed as the Panda's are, so this takes the Panda's URDF and meshes and gives them
# the FR3's limits and inertias, as Franka Robotics publishes them in franka_description.
name: fr3
urdf: package://example-robot-data/robots/panda_description/urdf/panda.urdf
rename: {panda_: fr3_}
tip: fr3_hand_tcp                 # between the fingertips; the flange is fr3_link8

locked: {fr3_finger_joint1: 0.04}
gripper: {joint: fr3_finger_joint1, width: 80 mm, time: 1.0, force: 40}

poses:
  ready: [0, -pi/4, 0, -3*pi/4, 0, pi/2, pi/4]          # the hand points down
  level: [0, -pi/4, 0, -3*pi/4, 0, pi, pi/4]            # the hand points forward

limits:
  position:
    - [-2.9007, 2.9007]
    - [-1.8361, 1.8361]
    - [-2.9007, 2.9007]
    - [-3.0770, -0.1169]
    - [-2.8763, 2.8763]
    - [0.4398, 4.6216]
    - [-3.0508, 3.0508]
  velocity: [2.62, 2.62, 2.62, 2.62, 5.26, 4.18, 5.26]
  braking: [6.0, 2.585, 3.5, 4.0, 17.0, 5.5, 17.0]      # it must be slower near a joint's ends
  braking_offset: [0.652, 0.25, 0.2005, 0.3542, 0.5738, 0.4885, 0.4592]
  acceleration: 10
  jerk: 5000
  torque_rate: 1000
  tip_speed: 3

payload: 2.27 kg                  # the rated 3 kg, less the hand
reflex: {torque: 20, force: 30}   # Nm a joint and N an axis, beyond which the robot stops itself

impedance:
  stiffness: [1000, 1000, 1000, 1000, 400, 300, 150]
  damping: [70, 70, 70, 50, 15, 12, 6]

inertials:
  fr3_link1:
    mass: 2.9275
    center: [4.128e-07, -0.01813, -0.0386]
    inertia: [0.02393, 1.332e-05, -0.000114, 0.02248, -0.001995, 0.00635]
  fr3_link2:
    mass: 2.9355
    center: [0.003183, -0.07432, 0.008815]
    inertia: [0.04194, 0.0002026, 0.004078, 0.02515, -0.004225, 0.0617]
  fr3_link3:
    mass: 2.2449
    center: [0.0407, -0.00482, -0.02897]
    inertia: [0.0241, 0.002405, -0.002856, 0.01974, -0.002104, 0.01904]
  fr3_link4:
    mass: 2.6156
    center: [-0.04591, 0.06305, -0.008519]
    inertia: [0.03453, 0.01323, 0.01015, 0.02888, -0.0009763, 0.04125]
  fr3_link5:
    mass: 2.3271
    center: [-0.001604, 0.02925, -0.0973]
    inertia: [0.05161, -0.005715, -0.003567, 0.04788, 0.01067, 0.01642]
  fr3_link6:
    mass: 1.8170
    center: [0.05971, -0.04103, -0.01017]
    inertia: [0.005412, 0.006193, 0.001422, 0.01406, -0.001314, 0.01608]
  fr3_link7:
    mass: 0.6271
    center: [0.004523, 0.008626, -0.01616]
    inertia: [0.0002109, -2.433e-05, 4.564e-05, 0.0001772, 8.744e-05, 5.993e-05]
