"""For a simulation: what looks wrong in the sites' tables, in one line for each cause."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from bfi_flower.errors import DataError
from bfi_flower.study.design import Values
from bfi_flower.study.plan_columns import export_columns, plan_columns
from bfi_flower.study.sections import Column
from bfi_flower.study.study import Study
from bfi_flower.tables import cautions
from bfi_flower.tables.duplicates import is_irregular, repeated_share, row_hashes
from bfi_flower.tables.rows import Rows
from bfi_flower.text import counted, listing

_MOST_POOLED = 200_000  # rows that are copied to look for overlap between sites


def site_cautions(
    study: Study, sites: Mapping[str, Rows], numbers: Mapping[str, Values] | None = None
) -> list[str]:
    """Return warnings of likely missing codes, other units and duplicated rows in the tables.

    `numbers` has each site's columns to check, if the study reads more than the model's.
    """
    names, lines = study.model.columns, list[str]()
    columns = plan_columns(study) | export_columns(study)
    sites = {site: replace(x, values={c: x.values[c] for c in names}) for site, x in sites.items()}
    numbers = numbers or {site: rows.values for site, rows in sites.items()}
    checked = list(next(iter(numbers.values())))
    for name in cautions.unbounded(columns, checked):
        lines += cautions.code_caution(name, [values[name] for values in numbers.values()])
    for name in checked:
        lines += _units(study, name, columns[name], numbers)
    return lines + _copies(study, sites)


def _units(study: Study, name: str, column: Column, sites: Mapping[str, Values]) -> list[str]:
    """Warn if some sites seem to record this column in other units.

    It stays silent where the result gives that warning itself, which it does by comparing one
    site's curvature with those of the others.
    """
    found = {site: cautions.other_units(column, values[name]) for site, values in sites.items()}
    odd = {site: how for site, how in found.items() if how}
    result_tells = name in study.model.columns and not study.hides_sites and len(odd) < len(sites)
    if not odd or result_tells:
        return []
    how = next(iter(odd.values()))
    return [cautions.units_caution(name, column, how, _at(list(odd)))]


def _copies(study: Study, sites: Mapping[str, Rows]) -> list[str]:
    outcome, twins = study.model.outcome, _twins(study.model.outcome, sites)
    lines = [cautions.twins_caution(twins)] if twins else []
    if study.id:
        for first, second in twins:
            ours, theirs = sites[first].ids, sites[second].ids
            if ours is not None and theirs is not None and set(ours) == set(theirs):
                raise DataError(
                    f"The sites {first!r} and {second!r} repeat the same ids in {study.id!r}, with "
                    "the same values: one is a duplicate. Give each table once."
                )
        return lines
    shares = {site: repeated_share(rows.values, outcome) for site, rows in sites.items()}
    if odd := [site for site, share in shares.items() if share]:
        share = np.average([shares[site] for site in odd], weights=[sites[site].n for site in odd])
        return [*lines, cautions.copies_caution(float(share), _at(odd))]
    if not twins and len(sites) > 1 and sum(rows.n for rows in sites.values()) <= _MOST_POOLED:
        names = next(iter(sites.values())).values
        pooled = {name: np.concatenate([x.values[name] for x in sites.values()]) for name in names}
        if overlap := repeated_share(pooled, outcome):
            return [cautions.copies_caution(overlap, ", over all sites,")]
    return lines


def _twins(outcome: str, sites: Mapping[str, Rows]) -> list[tuple[str, str]]:
    """Pairs of sites with the same rows, and enough of them that it is no coincidence."""
    alike: dict[tuple[float, ...], list[str]] = {}
    for site, rows in sites.items():
        if rows.n >= 5:
            alike.setdefault((rows.n, *(x.max() for x in rows.values.values())), []).append(site)
    twins, seen = [], dict[int, str]()
    for site in (site for group in alike.values() if len(group) > 1 for site in group):
        hashes = row_hashes(sites[site].values.values())
        if len(np.unique(hashes)) > max(8, 0.5 * len(hashes)):
            hashes.sort()  # rows this varied are the same in any order
        elif not is_irregular(sites[site].values[outcome]):
            continue
        if (first := seen.setdefault(hash(hashes.tobytes()), site)) != site:
            twins.append((first, site))
    return twins


def _at(sites: list[str]) -> str:
    return f" at {counted(len(sites), 'site')} ({listing(sites, 3)})"
