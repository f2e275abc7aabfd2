"""What a robot's joints may do."""

from dataclasses import dataclass, fields, replace

import numpy as np

from slscli.arrays import Array


@dataclass(frozen=True, eq=False)
class Limits:
    """One entry for each driven joint, infinite where there is no limit."""

    lower: Array
    upper: Array
    velocity: Array
    acceleration: Array
    jerk: Array
    torque: Array
    torque_rate: Array
    # Some arms must slow down near a joint's end, to √(2 · braking · distance) − braking_offset.
    braking: Array
    braking_offset: Array

    @classmethod
    def none(cls, dof: int) -> "Limits":
        unlimited = {field.name: np.full(dof, np.inf) for field in fields(cls)}
        return cls(**unlimited | {"lower": np.full(dof, -np.inf), "braking_offset": np.zeros(dof)})

    def scaled(self, scale: float) -> "Limits":
        """Slower limits. Torque is not scaled, since gravity is not."""
        rates = "velocity", "acceleration", "jerk"
        return replace(self, **{name: scale * getattr(self, name) for name in rates})

    def inset(self, margin: Array | float) -> "Limits":
        return replace(self, lower=self.lower + margin, upper=self.upper - margin)

    def within(self, other: "Limits") -> "Limits":
        """The limits that keep both these and the other's."""
        tighter = {"lower": np.maximum, "braking_offset": np.maximum}
        return Limits(
            **{
                name: tighter.get(name, np.minimum)(mine, getattr(other, name))
                for name, mine in vars(self).items()
            }
        )
