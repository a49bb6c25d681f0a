"""Finding upright objects that stand side by side in air."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from scipy.ndimage import find_objects, label

from px3ctl.config.region import Region
from px3ctl.physics.grid import Floats
from px3ctl.processing.open_beam import Columns
from px3ctl.radiography.profile import Profile, Span, middle, obliquity
from px3ctl.radiography.scope import Depth, Found, RegionsNotFound, Scope

_CLEAR = 1e-3  # absorbance
_COARSER = 3, 6


def find_objects_in_air(profile: Profile, scope: Scope) -> Found:
    """A region on the axis of each object, by material.

    Objects take the names in order from the left, unless the expected absorbances clearly fit another
    order. With those, some materials may also be absent.

    Raises:
        RegionsNotFound: There are too few objects.
    """
    names = scope.materials
    expected = scope.expected_absorbance
    visible = len(names) if expected is None else int((expected.max(axis=1) >= _CLEAR / 4).sum())
    spans, is_tidy = _objects(profile, len(names))
    seen_in = profile
    for factor in _COARSER:
        if len(spans) >= visible:
            break
        coarse = profile.coarser(factor)
        more, is_coarse_tidy = _objects(coarse, len(names))
        if len(more) > len(spans):
            spans = more
            is_tidy = is_coarse_tidy
            seen_in = coarse
    if len(spans) < (len(names) if expected is None else 1):
        raise RegionsNotFound(f"found {len(spans)} upright objects for {len(names)} materials")

    bodies = [_body(seen_in, span) for span in spans]
    strips = [profile.strip(centre, half_width, scope.region_columns) for centre, half_width in bodies]
    measured = np.array([profile.absorbance(strip.columns) - profile.floor for strip in strips])
    order = list(range(len(spans))) if expected is None else _order(measured, expected, profile.noise)
    found = Found({}, covered=spans)
    for index, strip, body, absorbance in zip(order, strips, bodies, measured, strict=True):
        name = names[index]
        if expected is not None and _differ(absorbance.mean(), expected[index].mean(), profile):
            # With an object for each material and no other, it is the description that is wrong.
            if not (is_tidy and len(spans) >= visible):
                continue
            found.doubts.append(
                f"{name} has an absorbance of {absorbance.mean():.3f}, not {expected[index].mean():.3f}; "
                "check its region and its description"
            )
        found.regions[name] = strip
        if _is_flat(seen_in, *body):
            found.depths[name] = Depth(
                obliquity=obliquity(middle(strip), profile.good.size, scope.pixel_angle)
            )
    found.regions.update(_in_open_beam(profile, scope, found))
    return found


def covered_columns(spans: list[Span], size: int, margin: int) -> Columns:
    covered = np.zeros(size, dtype=bool)
    for start, stop in spans:
        covered[max(start - margin, 0) : stop + margin] = True
    return covered


def stretches(columns: Columns) -> list[Span]:
    return [(piece.start, piece.stop) for (piece,) in find_objects(label(columns)[0])]


def _order(measured: Floats, expected: Floats, noise: float) -> list[int]:
    """The material of each object. Both are absorbances (object or material, bin)."""
    from scipy.optimize import linear_sum_assignment

    if len(measured) < len(expected):
        return list(linear_sum_assignment(((measured[:, None] - expected) ** 2).sum(axis=2))[1])
    # An error of the model that all objects share says nothing of their order.
    differences = (measured - measured.mean(axis=0))[:, None] - (expected - expected.mean(axis=0))
    cost = (differences**2).sum(axis=2)
    objects, matched = linear_sum_assignment(cost)
    is_clear = cost[objects, matched].sum() + 4 * noise**2 < 0.5 * np.trace(cost)
    return list(matched if is_clear else objects)


def _differ(found: float, expected: float, profile: Profile) -> bool:
    # Behind an object that passes next to nothing, the logarithm is that of the noise.
    if min(found, expected) > 6:
        return False
    return abs(found - expected) > 0.4 * abs(expected) + 6 * profile.noise + 0.002


def _in_open_beam(profile: Profile, scope: Scope, found: Found) -> Iterator[tuple[str, Region]]:
    """A material that absorbs next to nothing, such as air, is measured there."""
    gaps = stretches(profile.brightest & ~covered_columns(found.covered, profile.good.size, 0))
    if not gaps or scope.expected_absorbance is None:
        return
    start, stop = max(gaps, key=lambda gap: gap[1] - gap[0])
    start += max(stop - start - scope.region_columns, 0) // 2
    for name in scope.materials:
        if name not in found.regions and scope.expected(name).max() < _CLEAR:
            yield name, Region(rows=profile.rows, columns=(start, min(start + scope.region_columns, stop)))


def _objects(profile: Profile, count: int) -> tuple[list[Span], bool]:
    """At most `count` objects, and whether they are all that there are."""
    height = profile.height

    def above(sigmas: float) -> list[Span]:
        found = stretches(height > sigmas * profile.noise + 2e-4)
        return [span for span in found if span[1] - span[0] >= profile.window / 2]

    # Of a faint object only the top stands clear of the noise, so it is followed down to a lower level.
    faint = [span for span in above(1.5) if 4.5 < height[slice(*span)].max() / profile.noise < 20]
    spans = sorted(faint + [span for span in above(6) if not any(a <= span[0] < b for a, b in faint)])
    is_tidy = True
    while len(spans) > count:
        # The two walls of a nearly empty tube look like two objects, but the beam between is not open.
        gaps = [height[left[1] : right[0]] for left, right in pairwise(spans)]
        filled = [np.median(gap) / profile.noise for gap in gaps]
        index = int(np.argmax(filled))
        if filled[index] > 2:
            spans[index : index + 2] = [(spans[index][0], spans[index + 1][1])]
        else:
            spans.remove(min(spans, key=lambda span: height[slice(*span)].sum()))
            is_tidy = False
    while 0 < len(spans) < count:
        # Tubes that touch make one object with a deep valley.
        depth, cut, span = max((*_valley(profile, span), span) for span in spans)
        if depth < 0.4:
            break
        spans = sorted({*spans, (span[0], cut), (cut, span[1])} - {span})
        is_tidy = False  # the walls of one tube would look the same
    return spans, is_tidy


def _valley(profile: Profile, span: Span) -> tuple[float, int]:
    """The relative depth and the column of the deepest valley within an object."""
    height = profile.height[slice(*span)]
    rim = np.minimum(np.maximum.accumulate(height), np.maximum.accumulate(height[::-1])[::-1])
    depth = (rim - height - 6 * profile.noise) / rim
    return float(depth.max()), span[0] + int(depth.argmax())


def _body(profile: Profile, span: Span) -> tuple[float, float]:
    """An object's middle column and half its width."""
    height = profile.height[slice(*span)]
    inside = span[0] + np.flatnonzero(height >= np.median(height) / 2)
    # Only the flanks count, so that what an object holds cannot shift its middle.
    level = np.median(height)
    outline = np.clip(height, 0.25 * level, 0.75 * level) - 0.25 * level
    outline[inside[0] - span[0] + 2 : inside[-1] - span[0] - 1] = 0.5 * level
    centre = np.average(np.arange(*span), weights=outline) if level > 0 else (inside[0] + inside[-1]) / 2
    return float(centre), (inside[-1] - inside[0]) / 2


def _is_flat(profile: Profile, centre: float, half_width: float) -> bool:
    columns = np.rint(centre + half_width * np.array([-0.65, 0, 0.65])).astype(int)
    left, top, right = profile.height[columns]
    return bool(abs(left + right - 2 * top) < 0.1 * top)
