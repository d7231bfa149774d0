"""A site's tally for the trustee, of the parts that it sends."""

import numpy as np

from bfi_flower.channels.manifest import SIZES, TALLY, Manifest
from bfi_flower.disclosure.silence import judge_audible
from bfi_flower.methods.release import Release
from bfi_flower.models.linalg import Array
from bfi_flower.payload.blocks import Share
from bfi_flower.payload.fields import Field, Numbers
from bfi_flower.payload.tally.tally import ADDS, CURVATURE, RESIDUALS
from bfi_flower.site.imputation import as_counted
from bfi_flower.site.share import Answer, Fitted, rows_in
from bfi_flower.tables.gaps import of_incomplete
from bfi_flower.tables.rows import Rows


def tallies(manifest: Manifest, rows: Rows, answer: Answer) -> Share:
    found: Share = {}
    rows = rows.without(manifest.models.keys() - answer.fitted.keys())  # withheld, so in no sum
    cohort = rows.cohort
    alike: dict[tuple[int, bytes], Numbers] = {}  # many views have the same design and rows
    for view, tally in manifest.tallies.items():
        if not all(name in answer.fitted for name in view.models):
            continue
        if view.is_own:
            fitted = answer.fitted[view.models[0]]
            X = np.asarray(fitted.X)
            weights, audible = _weights(manifest.releases[view.models[0]], fitted, X)
            found[TALLY, view.name] = tally.of(fitted.rows.values, X, weights, audible)
        elif cohort and (in_view := cohort.rows_in(view)).any():
            if (key := (id(view.study), np.packbits(in_view).tobytes())) not in alike:
                chosen = rows_in(view, rows)
                X = view.study.model.design.matrix(chosen.values, chosen.n)
                alike[key] = tally.of(chosen.values, X, {}, audible=True)
            found[TALLY, view.name] = as_counted(view, cohort, alike[key])
    for guarded, streams in manifest.ingredient_streams.items():
        if cohort and guarded in answer.share:
            found[streams[0].key] = manifest.ingredients[guarded].of(cohort)
    return found | {SIZES: _sizes(manifest, rows, answer, found)}


def _sizes(manifest: Manifest, rows: Rows, answer: Answer, found: Share) -> Numbers:
    views = (found.get((TALLY, view.name)) for view in manifest.views)
    withheld = np.array([block.key in answer.withheld for block in manifest.blocks])
    sizes: Numbers = {
        "views": np.array([[round(x["pairs"][0, 0]), x[ADDS][0]] if x else [0, 0] for x in views]),
        "senders": np.array([block.key in answer.share for block in manifest.blocks]),
        "adding": np.array(
            [_adds(field, answer.share.get(key)) for key, field in manifest.of_some_sites]
        ),
        "withheld": np.outer(withheld, withheld),
    }
    if manifest.study.further:
        count = manifest.sets.count
        sizes["overlaps"] = (
            manifest.sets.overlaps(rows) if answer.fitted else np.zeros((count, count))
        )
        if manifest.incomplete:
            few = (
                manifest.sets.overlaps(of_incomplete(rows)) if answer.fitted else sizes["overlaps"]
            )
            sizes["overlaps of incomplete"] = few
    return sizes


@np.errstate(all="ignore")
def _weights(release: Release, fitted: Fitted, X: Array) -> tuple[dict[str, Array], bool]:
    """Each weighting of the rows, and whether the site's own fit counts for anything in the sum."""
    study = release.study
    model, values, fit = study.model, fitted.rows.values, fitted.fit
    weights = {name: weighting(values, X, fit) for name, weighting in release.weightings.items()}
    if not release.rests_on_local_fit:
        return weights, True
    curvature = None
    if fit.A_hat is fit.Lambda:  # it has no estimate, and adds its polynomial alone
        weights[CURVATURE] = weights[RESIDUALS] = np.zeros(len(X))
        return weights, True
    if of_rows := model.row_weights(values, X, fit.theta_hat):
        curvature, weights[RESIDUALS] = of_rows.curvature, of_rows.residuals
        weights[CURVATURE] = curvature
    else:
        precision = 1 / model.family.dispersion(fit.theta_hat)
        weights[CURVATURE] = weights[RESIDUALS] = np.full(len(X), precision)
    return weights, judge_audible(study, values, X, fit, curvature).passed


def _adds(field: Field, numbers: Numbers | None) -> bool:
    return bool(numbers and field.adds and field.adds(numbers[field.name]))
