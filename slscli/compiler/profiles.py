"""Find a task's robot profile, the profiles that it extends, and their URDF."""

from pathlib import Path
from typing import Any
from xml.etree.ElementTree import SubElement

from slscli.compiler.sources import Sources
from slscli.compiler.values import find, vector
from slscli.errors import InputError, quoted, unknown
from slscli.files import bundled
from slscli.model import meshes
from slscli.model.urdf import Urdf, parse_urdf
from slscli.spec.document import AlreadyReported, Document, Place
from slscli.spec.profile import Profile
from slscli.spec.text import read_text
from slscli.spec.tree import plain
from slscli.spec.validation import validate

Layers = list[tuple[Profile, Place]]  # the base first
_MAX_LAYERS = 8


def profile_layers(profile: Profile, place: Place, sources: Sources) -> Layers:
    layers = [(profile, place)]
    while profile.extends is not None:
        if len(layers) > _MAX_LAYERS:
            raise place.mistake("the profiles extend each other in a circle")
        findings = place.document.findings
        if sources.stored:
            document = Document(sources.name, sources.profiles[len(layers) - 1], findings)
        else:
            document = Document.read(_profile_path(profile.extends, place), findings)
            sources.profiles.append(plain(document.tree))
        if (base := validate(Profile, document)) is None:
            raise AlreadyReported
        profile, place = base, document.root
        layers.insert(0, (profile, place))
    return layers


def _profile_path(name: str, place: Place) -> Path:
    folder = place.document.folder
    if name.lower().endswith((".urdf", ".xacro")):
        raise place.mistake(f"a URDF needs its tip too. Write {{urdf: {name}, tip: FRAME}}")
    if name.lower().endswith((".yaml", ".yml")) or "/" in name:
        return folder / Path(name.replace("\\", "/"))
    own = {p.stem: p for root in (folder.parent, folder) for p in (root / "robots").glob("*.yaml")}
    known = own | bundled("robots")
    if name not in known and name.casefold() not in known:
        raise place.mistake(unknown("robot", name, known) + " Or give a profile's path.")
    return known.get(name) or known[name.casefold()]


def latest(layers: Layers, key: str) -> tuple[Any, Place]:
    """A key's value in the last profile that gives it; None, at the task, if none does."""
    for profile, place in reversed(layers):
        if (value := getattr(profile, key)) is not None:
            return value, place / key
        if (place / key).is_dropped:
            raise AlreadyReported
    return None, layers[-1][1]


def read_urdf(layers: Layers, sources: Sources) -> Urdf:
    """The URDF as the profiles change it."""
    if sources.stored:
        return parse_urdf(sources.urdf, sources.name)
    address, place = latest(layers, "urdf")
    if address is None:
        raise place.mistake("name a profile, such as `panda`, or write {urdf: PATH, tip: FRAME}")
    folders = [
        at.document.folder / path for profile, at in layers for path in profile.package_paths
    ]
    address, near = address.replace("\\", "/"), [place.document.folder, *folders]
    if (path := meshes.locate(address, near)) is None:
        looked = ", ".join(map(str, meshes.places(address, near)[:8]))
        raise place.mistake(f"{quoted(address)} is not there. Looked for {looked}")
    installed = meshes.locate(address, []) == path and address.startswith("package://")
    sources.folders = [str(f.resolve()) for f in ([] if installed else [path.parent]) + folders]
    if path.suffix.lower() == ".xacro":
        raise place.mistake(f"expand it first: pip install xacro, then xacro {path} > robot.urdf")
    urdf = parse_urdf(read_text(path), str(path))
    for profile, at in layers:
        if profile.rename:
            urdf = _renamed(urdf, profile.rename, str(path))
        _set_inertials(urdf, profile, at / "inertials")
    sources.urdf = urdf.text()
    return urdf


def _renamed(urdf: Urdf, prefixes: dict[str, str], name: str) -> Urdf:
    for element in urdf.root.iter():
        if element.tag in ("link", "joint", "parent", "child", "mimic"):
            for key in {"name", "link", "joint"} & set(element.keys()):
                old = element.attrib[key]
                if prefix := next((p for p in prefixes if old.startswith(p)), None):
                    element.set(key, prefixes[prefix] + old.removeprefix(prefix))
    try:
        return parse_urdf(urdf.text(), name)
    except InputError as error:
        raise InputError(f"after `rename`, {str(error).partition(': ')[2]}") from error


def _set_inertials(urdf: Urdf, profile: Profile, place: Place) -> None:
    for name, given in profile.inertials.items():
        link = urdf.links[find("link", name, urdf.links, place / name)]
        moments = vector(given.inertia, [""] * 6, place / name / "inertia")
        for old in link.findall("inertial"):
            link.remove(old)
        inertial = SubElement(link, "inertial")
        SubElement(inertial, "origin", xyz=" ".join(map(str, given.center)))
        SubElement(inertial, "mass", value=str(given.mass))
        keys = "ixx", "ixy", "ixz", "iyy", "iyz", "izz"
        SubElement(inertial, "inertia", dict(zip(keys, map(str, moments), strict=True)))
