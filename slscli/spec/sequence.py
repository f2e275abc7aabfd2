"""A task's `sequence`: what the arm is to do, step by step."""

from typing import Annotated, Any

from pydantic import ConfigDict, Field, model_validator

from slscli.spec.fields import (
    Name,
    PlanePoint,
    Point,
    Rotation,
    Seconds,
    Section,
    Switch,
    one_of,
    optional,
)

GripperAction = Annotated[str, *one_of("gripper action", "close", "open")]


class Move(Section):
    """A named pose, or where the tip is to go."""

    as_list = True
    pose: Name | None = optional("One of the robot's named poses.")
    position: Point | None = optional("Of the tip.")
    orientation: Rotation | None = None
    straight: Switch | None = optional("Whether the tip keeps to a line.")

    @classmethod
    def expand(cls, value: Any) -> Any:
        return {"position" if isinstance(value, list) else "pose": value}


def _with_bare_on(schema: dict[str, Any]) -> None:
    del schema["additionalProperties"]
    schema["propertyNames"] = {"enum": [*schema["properties"], True]}


class Step(Section):
    """One of pick, place, move, gripper and wait."""

    model_config = ConfigDict(json_schema_extra=_with_bare_on)
    pick: Name | None = optional("The object to grasp and lift.")
    place: Name | None = optional("The object to put down.")
    move: Move | None = None
    gripper: GripperAction | None = None
    wait: Seconds | None = None
    name: Name | None = optional("By which viapoints and correlations refer to the step.")
    duration: Seconds | None = optional("Of the whole step.")
    side: Annotated[str, *one_of("direction", "above", "side")] | None = Field(
        None, alias="from", description="Where a pick comes from."
    )
    on: Name | None = optional("What a place puts the object on. The default is the table.")
    at: PlanePoint | None = optional("x and y on the table, or from the middle of an object.")
    position: Point | None = optional("Of the tip, after a move.")
    orientation: Rotation | None = optional("Of the object in a place, or the tip in a move.")
    straight: Switch | None = optional("Whether a move keeps the tip to a line.")
    object: Name | None = optional("What the gripper closes on, where the hand already is.")

    @model_validator(mode="before")
    @classmethod
    def _bare_on(cls, data: Any) -> Any:
        """YAML 1.1, and so PyYAML, reads the key `on` as true."""
        if not isinstance(data, dict) or "on" in data:
            return data
        return {"on" if key.casefold() == "true" else key: value for key, value in data.items()}
