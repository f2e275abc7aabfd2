"""The tuned constants of the sequence compiler.

A length that is marked "scaled" is for an arm as large as a Panda, and scales with the arm.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Pace:
    """How fast a sequence moves when the task does not say: calm enough for a first run."""

    speed_share: float = 0.4  # of a joint's velocity limit, which leaves room to correct a push
    acceleration_share: float = 0.2  # of its acceleration limit, for the same reason
    joint_speed: float = 1.0  # rad/s at most, so that a person can follow the motion
    joint_acceleration: float = 2.0  # rad/s² at most
    tip_speed: float = 0.35  # m/s, scaled, between objects
    close_speed: float = 0.15  # m/s, scaled, next to an object
    own_speed_share: float = 0.85  # of a step's `speed`: a real arm overshoots the planned peak
    shortest_leg: float = 0.4  # s, below which a joint's impedance loop lags visibly
    settling: float = 0.2  # s of rest before a place lets go, in which a first contact dies down
    grain: float = 0.1  # s to which a leg is rounded up, so that its times are easy to read
    detour: float = 1.4  # times longer, for a leg whose straight path is blocked


@dataclass(frozen=True)
class Tolerances:
    """What a step guarantees, as a task file writes it."""

    position: str = "2 mm"
    height: str = "1 mm"  # of a place: more would drop the object, or press it on its support
    sliding: str = "5 mm"  # under a press, whose friction bends the arm
    angle: str = "1 deg"
    at_rest: str = "0.03"  # rad/s of any joint
    joints: str = "0.01"  # rad, at the end of a move to joint positions


@dataclass(frozen=True)
class Precisions:
    """The weights of terms that guarantee nothing, as a task file writes them."""

    waypoint: str = "1e5"  # 1/m²: about 3 mm, so that an obstacle or a push may bend the path
    facing: str = "1e3"  # 1/rad²: about 2°, for the hand's orientation at a waypoint
    preferred: str = "100"  # for what is only tidy, such as the yaw of a box
    level: str = "10"  # keeps a carried object level where that costs little
    hint: str = "1"  # of a keyframe's joints, which matter only to the initial guess
    # Divided by the room that a grasp has to slide in, these keep the plan off the ends of that
    # room. Control effort pulls a far grasp towards the base harder than it pulls one up or down.
    vertical_slide: float = 3.0  # 1/m
    level_slide: float = 40.0  # 1/m


@dataclass(frozen=True)
class Approach:
    """How the hand comes to an object and leaves it."""

    lift: float = 0.08  # m, scaled: over most things that lie on a table
    standoff: float = 0.03  # m, scaled, between the fingertips and the object before a pick
    shares: tuple[float, ...] = (1.0, 0.6, 0.3, 0.15)  # of these two, tried in turn for room
    tall: float = 0.15  # m, scaled: a taller object is taken from the side, if possible
    sidestep: float = 0.01  # m at most, by which a fixed jaw passes an object
    hover: float = 0.003  # m between the fingertips and the support of a flat object
    # m between each finger and the object, tried in turn if fully open fingers have no room.
    finger_gaps: tuple[float, ...] = (0.008, 0.003)
    creep: float = 0.001  # m that an object is expected to slip in the fingers, if it slips
    askew: float = 0.05  # rad by which jaws may be turned from a face: closing, they square it


@dataclass(frozen=True)
class SearchOptions:
    """The choice of grasps and configurations. A cost is in radians of joint travel."""

    compared: int = 2  # grasps that work, from each round of candidates
    most_routes: int = 6  # that work only with a compromise, after which the best is taken
    most_failures: int = 16  # in one round, of grasps that fail only after the pick
    grasp_seeds: int = 6  # random IK seeds for each grasp, if the likely seeds reach none
    move_seeds: int = 24  # the same for a move, which has only one goal
    distinct: float = 0.15  # rad on some joint, between two IK solutions that both count
    at_ease: float = 0.6  # the joint limit cost up to which no further round is looked at
    joint_limit_weight: float = 3.0  # of that cost
    untidy_cost: float = 1.5  # of a box that is left askew, or a hand that must turn
    tight_cost: float = 6.0  # of a grasp with no room between the fingers and the object
    narrow_cost: float = 1.0  # of fingers that open only partly, and so forgive less
    violation_cost: float = 20.0  # for each radian or decimetre beyond a term of the user's
    same_grasp: float = 0.6  # rad between two grasps, within which both fail if one has
    grip_share: float = 0.8  # of the gripper's force for the weight; the rest is to accelerate
    line_points: int = 8  # at which a straight move is checked
    arc_step: float = 0.15  # rad between the points at which a turn is checked
    path_step: float = 0.1  # rad of any joint between the checked points of a free path
    # Tried in turn for a blocked path: how far the hand rises above both ends, in scaled metres,
    # and the share of its distance by which it draws in towards the base.
    detours: tuple[tuple[float, float], ...] = (
        (0, 0),
        (0.1, 0),
        (0.1, 0.25),
        (0.25, 0.15),
        (0.4, 0.3),
    )
    longest_jump: float = 1.0  # rad of a joint between such points; more is another IK branch


@dataclass(frozen=True)
class MeetingOptions:
    """When the hand takes an object that moves, or places one on a support that does."""

    greatest_haste: float = 0.6  # share of their calm time that legs may take, to be in time
    rounds: int = 3  # of choosing keyframes and timing them
    settled: float = 0.25  # s within which two rounds agree: the terms follow the object anyway


MEETING = MeetingOptions()
PACE, PRECISIONS, APPROACH, SEARCH = Pace(), Precisions(), Approach(), SearchOptions()
CALM = Tolerances()
# An arm that brakes or sets off at its limits cannot reverse its torque in one step, so it lags.
HURRIED = Tolerances(position="5 mm", height="3 mm", at_rest="0.25")
