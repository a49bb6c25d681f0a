"""Which two materials a radiograph is decomposed into, or why it cannot be."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import xraylib

from px3ctl.config.layers import Layer
from px3ctl.config.sample import MATRIX, Sample
from px3ctl.physics.attenuation import KEdge, absorbance, element_densities
from px3ctl.planning.cnr.predict import NEAR_EDGE_KEV
from px3ctl.radiography.scope import BasisPair, Elements, Scope

_DENSITIES = "the densities of the contrast materials"
_LEAST_STEP = 1.03  # the high bin's attenuation over the low bin's; plans keep to more, for a margin
_SPREAD = "scan with search.elements to map several"


class _LeftOut(Exception):
    pass


def with_bases(
    scope: Scope, sample: Sample, beam: BasisPair, lit: slice, edges: list[KEdge], high_kev: float
) -> Scope:
    """The scope with its bases. `beam` has all but their materials, and `edges` are the contrast pair's."""
    left_out = dict(scope.left_out)
    basis = None
    if sample.matrix is None:
        try:
            basis = _contrast_basis(sample, beam, lit)
        except _LeftOut as cause:
            left_out[_DENSITIES] = str(cause)
    if not edges:
        left_out["the amounts of elements"] = "the contrast materials have no K-edge in the detector's range"
        return replace(scope, basis=basis, left_out=left_out)

    steps = {
        edge.symbol: _step(edge.symbol, sample, scope, beam, lit)
        * (abs(edge.energy_kev - high_kev) <= NEAR_EDGE_KEV)
        for edge in edges
    }
    best = max(steps, key=lambda symbol: steps[symbol])
    holders = {_holder(symbol, sample) for symbol in steps}
    elements = None
    if steps[best] > _LEAST_STEP and basis is not None and len(holders) == 2:
        elements = _in_contrast_materials(list(steps), sample, basis)
    elif steps[best] > _LEAST_STEP:
        try:
            elements = _beside_the_rest(best, sample, beam, lit)
        except _LeftOut as cause:
            left_out[f"the amount of {best}"] = str(cause)
    for edge in edges:
        if elements is None or edge.symbol not in elements.fractions:
            cause_text = (
                f"the bins do not lie either side of its K-edge at {edge.energy_kev:.1f} keV; "
                'a plan with search.modalities = ["KES"] gives it'
            )
            if elements is not None:
                cause_text = f"two bins give only one element beside the other matter; {_SPREAD}"
            left_out.setdefault(f"the amount of {edge.symbol}", cause_text)
    return replace(scope, basis=basis, elements=elements, left_out=left_out)


def _contrast_basis(sample: Sample, beam: BasisPair, lit: slice) -> BasisPair:
    per_g_cm2 = []
    for name in sample.contrast:
        layer = sample.layers[name]
        if not layer.density_g_cm3:
            raise _LeftOut(f"{name} has a measured absorbance but no components, so its density is unknown")
        per_g_cm2.append(layer.absorbance_spectrum()[lit] / _g_cm2(layer))
    basis = replace(beam, attenuation_cm2_g=np.array(per_g_cm2))
    if not basis.separable:
        raise _LeftOut("{} and {} attenuate the two bins in the same proportion".format(*sample.contrast))
    return basis


def _step(symbol: str, sample: Sample, scope: Scope, beam: BasisPair, lit: slice) -> float:
    """How many times as strongly the element attenuates the high bin as the low one."""
    assert scope.described is not None
    alone = replace(beam, attenuation_cm2_g=absorbance({symbol: 1.0}, 10)[None, lit])
    low, high = alone.mean_attenuation(scope.described.paths[_holder(symbol, sample)])[:, 0]
    return float(high / low) if low > 0 else 0.0


def _in_contrast_materials(symbols: list[str], sample: Sample, basis: BasisPair) -> Elements:
    """Each material holds an element of its own, which is a fixed share of it."""
    layers = [sample.layers[name] for name in sample.contrast]
    return Elements(
        basis=basis,
        fractions={
            symbol: np.array([_mg_cm2(symbol, layer) / 1000 / _g_cm2(layer) for layer in layers])
            for symbol in symbols
        },
        described_mg_cm2={symbol: _described(symbol, sample) for symbol in symbols},
        cancels_matrix=False,
    )


def _beside_the_rest(symbol: str, sample: Sample, beam: BasisPair, lit: slice) -> Elements:
    """The element, and as one material all else: the matrix, or else the solvent, with the container."""
    element = absorbance({symbol: 1.0}, 10)[lit]
    host = sample.matrix or sample.layers[_holder(symbol, sample)]
    element_g_cm2 = _mg_cm2(symbol, host) / 1000
    rest = np.maximum(host.absorbance_spectrum()[lit] - element_g_cm2 * element, 0) + beam.container
    rest_g_cm2 = _g_cm2(host) - element_g_cm2 + (_g_cm2(sample.container) if sample.container else 0)
    if rest_g_cm2 < 1e-6 * _g_cm2(host) or not rest_g_cm2:
        # A pure element has nothing around it, and any light matter will do for the second material.
        rest = absorbance({"H2O": 1.0}, 10)[lit]
        rest_g_cm2 = 1.0
    basis = replace(
        beam,
        names=(symbol, MATRIX),
        attenuation_cm2_g=np.array([element, rest / rest_g_cm2]),
        described=beam.described[[sample.contrast.index(_holder(symbol, sample))] * 2],
        container=np.zeros_like(element),
    )
    if not basis.separable:
        raise _LeftOut("the matter around it attenuates the two bins in the same proportion")
    return Elements(
        basis=basis,
        fractions={symbol: np.array([1.0, 0.0])},
        described_mg_cm2={symbol: _described(symbol, sample)},
        cancels_matrix=True,
    )


def _holder(symbol: str, sample: Sample) -> str:
    """The contrast material with more of the element."""
    return max(sample.contrast, key=lambda name: _mg_cm2(symbol, sample.paths[name]))


def _described(symbol: str, sample: Sample) -> dict[str, float]:
    return {name: _mg_cm2(symbol, path) for name, path in sample.paths.items()}


def _mg_cm2(symbol: str, layer: Layer) -> float:
    density_g_cm3 = element_densities(layer.components).get(xraylib.SymbolToAtomicNumber(symbol), 0.0)
    return 100 * density_g_cm3 * layer.thickness_mm


def _g_cm2(layer: Layer) -> float:
    return layer.density_g_cm3 * layer.thickness_mm / 10
