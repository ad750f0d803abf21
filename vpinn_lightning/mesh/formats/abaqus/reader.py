"""This module reads the mesh in an Abaqus input file, with its sets and surfaces as groups.

meshio is not used, since it knows nothing of parts, surfaces or coordinate systems.
"""

import re
from pathlib import Path

import numpy as np

from vpinn_lightning.mesh.blocks import CellBlock, Contents
from vpinn_lightning.mesh.formats.abaqus.cards import Card, read_cards
from vpinn_lightning.mesh.formats.abaqus.coordinates import GLOBAL_FRAME, instance_frame
from vpinn_lightning.mesh.formats.abaqus.groups import add_groups
from vpinn_lightning.mesh.formats.abaqus.keywords import (
    CONNECTIONS,
    EXPANSION_REMEDY,
    GENERATORS,
    PARAMETERS,
)
from vpinn_lightning.mesh.formats.abaqus.model import DeckContents, ElementBlock, Scope
from vpinn_lightning.mesh.formats.abaqus.sets import Sets
from vpinn_lightning.mesh.formats.abaqus.structure import Structure, arrange
from vpinn_lightning.mesh.formats.abaqus.surfaces import Surfaces
from vpinn_lightning.mesh.formats.groups import no_cells
from vpinn_lightning.mesh.formats.refusals import check_for_truncation, unsupported


def read_abaqus(path: Path, data: bytes) -> Contents:
    """Return the contents of the input file at `path`, whose bytes are `data`.

    Raise `InputError` if it is damaged, or if its mesh depends on an unsupported feature.
    """
    notes: list[str] = []
    cards = read_cards(path, data)
    structure = arrange(cards, notes)
    cards_in_use = _cards_in_use(structure)
    _refuse_unsupported_keywords(cards_in_use, structure)
    if any(card.keyword == "PARAMETER" for card in cards):
        _refuse_substitutions(cards_in_use)
    _note_unknown_parameters(cards_in_use, notes)

    heading = [line for card in cards if card.keyword == "HEADING" for line in card.lines]
    model = DeckContents(any(line.startswith("written by meshio") for line in heading), notes)
    instances = []
    for instance in structure.instances:
        frame = instance_frame(instance.placement) if instance.placement else GLOBAL_FRAME
        instances.append(model.add_scope(instance.name, instance.cards, frame))
    assembly = model.add_scope("", structure.assembly_cards)
    if not model.blocks:
        raise no_cells()

    sets = Sets(model, instances, assembly, structure.assembly_name)
    surfaces = Surfaces(sets)
    scopes = [*instances, assembly]
    for scope in scopes:
        sets.read(scope)
        surfaces.read(scope)
    contents = _contents(model)
    add_groups(contents, surfaces, scopes)
    _check_for_truncation(model, instances or [assembly], data)
    keywords = {card.keyword for card in cards_in_use}
    contents.ignored_connections = [f"*{name}" for name in CONNECTIONS if name in keywords]
    return contents


def _cards_in_use(structure: Structure) -> list[Card]:
    """Return the cards of the instances and of the assembly, each once."""
    cards = [
        card
        for instance in structure.instances
        for card in (instance.placement, *instance.cards)
        if card
    ]
    return list(dict.fromkeys(cards + structure.assembly_cards))


def _refuse_unsupported_keywords(cards: list[Card], structure: Structure) -> None:
    """Refuse the keywords that create or move nodes or elements and are not read."""
    for card in cards:
        if card.keyword in GENERATORS:
            raise unsupported(f"*{card.keyword} ({card.place})", EXPANSION_REMEDY)
    for card in structure.assembly_cards:
        if structure.instances and card.keyword == "SYSTEM" and card.lines:
            raise unsupported(
                f"*SYSTEM outside its parts ({card.place})", "Move it into the part that it is for."
            )


def _refuse_substitutions(cards: list[Card]) -> None:
    """Refuse a <name> on a card that is read, since Abaqus would run Python to find its value."""
    for card in cards:
        if card.keyword in PARAMETERS:
            text = "\n".join([*card.parameters.values(), *card.lines])
            if name := re.search(r"<\w{1,80}>", text):
                raise unsupported(
                    f"the *PARAMETER {name[0][:40]} in its mesh ({card.place})",
                    "Write the value in its place, or use the .pes file that Abaqus writes.",
                )


def _note_unknown_parameters(cards: list[Card], notes: list[str]) -> None:
    """Append a note on the first parameter that is not known, since it may change the mesh."""
    for card in cards:
        for name in card.parameters:
            if name not in PARAMETERS[card.keyword]:
                notes.append(
                    f"the parameter {name[:30]} of *{card.keyword} ({card.place}) is not supported,"
                    " and is ignored. Check the mesh with `vpinn mesh FILE`."
                )
                return


def _contents(model: DeckContents) -> Contents:
    """Return the points and the blocks of a model, as yet without groups."""
    blocks = [_block(elements) for elements in model.blocks]
    contents = Contents(np.concatenate(model.coordinates), blocks, {}, [], model.notes)
    types = [elements.type for elements in model.blocks]
    axisymmetric = (element.name for element in types if element.kind == "axisymmetric")
    contents.axisymmetric_type = next(axisymmetric, None)
    return contents


def _block(elements: ElementBlock) -> CellBlock:
    """Return the block of the corners of some elements, with their midside nodes beside it."""
    midside = {edge: elements.nodes[:, node] for edge, node in elements.type.midside_nodes.items()}
    corners = elements.nodes[:, elements.type.corners]
    return CellBlock(elements.type.shape, corners, midside_nodes=midside)


def _check_for_truncation(model: DeckContents, scopes: list[Scope], data: bytes) -> None:
    """Note or refuse the nodes of the scopes that no element uses.

    An assembly of instances is not among the scopes, since its own nodes are reference points.
    """
    is_used = np.zeros(model.node_count, dtype=bool)
    for block in model.blocks:
        is_used[block.nodes] = True
    nodes = np.concatenate([scope.numberings["NSET"].indices for scope in scopes])
    check_for_truncation(int(is_used[nodes].sum()), len(nodes), data, model.notes)
