# The Franka Emika Panda with the Franka Hand. Limits are those of libfranka.
name: panda
urdf: package://example-robot-data/robots/panda_description/urdf/panda.urdf
tip: panda_hand_tcp               # between the fingertips; the flange is panda_link8

locked: {panda_finger_joint1: 0.04}
gripper: {joint: panda_finger_joint1, width: 80 mm, time: 1.0, force: 40}

poses:
  ready: [0, -pi/4, 0, -3*pi/4, 0, pi/2, pi/4]          # the hand points down
  level: [0, -pi/4, 0, -3*pi/4, 0, pi, pi/4]            # the hand points forward

limits:                           # position, velocity and torque come from the URDF
  acceleration: [15, 7.5, 10, 12.5, 15, 20, 20]
  jerk: [7500, 3750, 5000, 6250, 7500, 10000, 10000]
  torque_rate: 1000
  tip_speed: 2

payload: 2.27 kg                  # the rated 3 kg, less the hand
reflex: {torque: 20, force: 30}   # Nm a joint and N an axis, beyond which the robot stops itself

impedance:
  stiffness: [1000, 1000, 1000, 1000, 400, 300, 150]
  damping: [70, 70, 70, 50, 15, 12, 6]
