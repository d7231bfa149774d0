"""What the trustee hands on of the sums that pass: the results, with their noise."""

import hmac
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from bfi_flower.channels.trustee.masked_derivatives import trustee_share
from bfi_flower.channels.trustee.messages import FlatNumbers, OpenedBlock, OpenedSum
from bfi_flower.channels.trustee.shares import stream_lengths
from bfi_flower.crypto.masks import sum_of_masks
from bfi_flower.disclosure.history import KeptSum, kept_of
from bfi_flower.disclosure.noise import Noise, with_noise
from bfi_flower.disclosure.opened_numbers import least_noise
from bfi_flower.disclosure.pooled import judge_cells
from bfi_flower.errors import FitError
from bfi_flower.inference.layout import Layout
from bfi_flower.methods.polynomial import trustee_fit
from bfi_flower.methods.polynomial.chart import Chart
from bfi_flower.methods.polynomial.opened import Opened
from bfi_flower.methods.polynomial.release import PARABOLA
from bfi_flower.methods.polynomial.start import Start, parabola_hessian
from bfi_flower.methods.polynomial.trustee_fit import (
    CLOSED_FORM,
    MISFIT,
    PATIENTS_SO_FAR,
    LinearResult,
    fit_mixed_linear,
)
from bfi_flower.models.linalg import Array
from bfi_flower.payload.blocks import PLAN, Block, Key
from bfi_flower.payload.fields import FIT, Numbers, flatten
from bfi_flower.study.exact_fits import is_mixed_linear
from bfi_flower.study.rounds import RoundStudy
from bfi_flower.study.study import Study
from bfi_flower.trustee.judge import SumJudge
from bfi_flower.trustee.rounds import (
    blur,
    check_anchor,
    check_imputation,
    is_blurred,
    opened_gradients,
    to_keep,
)

# An exact derivative would tell of single coefficients in its low bits, so it always has this much.
_LEAST_IN_DERIVATIVES = 1e-9
# The start and the closed forms are further views of the estimate, which must not average its noise
# away. They only guide the step and check it, so they can bear this many times as much.
_IN_FURTHER_VIEWS = 3.0
_DIGITS = 3


@dataclass
class PassedSum:
    """A sum of sites whose main model the rules allow. `key` is the secret of its noise."""

    judge: SumJudge
    notes: dict[str, str]  # by site, the id of its note
    shut: dict[Key, str]  # the code for why each of these blocks stays shut
    key: bytes
    opened: dict[Key, OpenedBlock] = field(default_factory=dict)

    @property
    def blocks(self) -> list[Block]:
        """Those that pass."""
        return [block for block in self.judge.manifest.blocks if block.key not in self.shut]

    def outcome(self) -> OpenedSum[OpenedBlock]:
        blocks = [self.shut.get(x.key) or self.opened[x.key] for x in self.judge.manifest.blocks]
        return OpenedSum[OpenedBlock](notes=self.notes, blocks=blocks)

    @property
    def site(self) -> str:
        """One of its sites, which stands for its group."""
        return self.judge.sums.notes[0].site

    def sums(self, part: str, name: str = FIT) -> Numbers:
        return self.judge.sums.of(next(x for x in self.blocks if x.key == (part, name)))

    def noise(self, part: str, use: str) -> Noise:
        """Each use gets draws of its own."""
        judge, pooled = self.judge, self.judge.pooled(part)
        size = judge.manifest.study.privacy.noise
        if part != PLAN:
            size = max(
                size, least_noise(judge.policy, judge.manifest, self.blocks, part, pooled.rows)
            )
        key = hmac.digest(self.key, f"{part}\0{use}".encode(errors="replace"), "sha256")
        return Noise(size, pooled.informative_rows(), pooled.effective_rows(), key)

    def kept(self) -> KeptSum:
        manifest, models = self.judge.manifest, dict[str, FlatNumbers]()
        has_rounds = manifest.study.follow_ups or isinstance(manifest.study, RoundStudy)
        for block in self.blocks:
            if block.key in manifest.fitted_by_trustee:
                sums = self.sums(block.part)
                needed = (f.name for f in block.fields if f.trustee_only or f.name == "n")
                models[block.part] = {x: sums[x].tolist() for x in needed if x in sums}
            if block.name == FIT and block.part != PLAN and has_rounds:
                events = self.judge.pooled(block.part).informative_rows()
                more = to_keep(
                    manifest.models[block.part], self.site, self.sums(block.part), events
                )
                models[block.part] = models.get(block.part, {}) | more
        return {"site": self.site, "models": models}


def opened_part(
    part: str, passed: Sequence[PassedSum], earlier: Sequence[KeptSum]
) -> list[Mapping[Key, OpenedBlock]]:
    """The blocks of one model, or of a plan's tables, for each sum that has any of them.

    Raises FitError if the model has no fit, or none that the noise leaves standing.
    """
    manifest = passed[0].judge.manifest
    study = manifest.models.get(part, manifest.study)
    Lambda = study.shared_prior
    imputed: list[Numbers] = [{}] * len(passed)
    if study.imputations:
        if part != PLAN:
            noises = [each.noise(part, "imputations") for each in passed]
            check_imputation(part, [each.judge for each in passed], noises[0], earlier)
            sums = [(each.site, each.sums(part)) for each in passed]
            imputed = opened_gradients(study, sums, noises)
        earlier = ()  # they are of the first round, and no late batch
    elif isinstance(manifest.study, RoundStudy) and part != PLAN:
        noises = [each.noise(part, "anchor") for each in passed]
        in_errors = max(each.size / np.sqrt(each.events) for each in noises)
        check_anchor(study, part, [(x.site, x.sums(part)) for x in passed], earlier, in_errors)
    fits: list[tuple[Numbers, bytes]] = [({}, b"")] * len(passed)
    if (part, FIT) in manifest.fitted_by_trustee:
        fits = _refined(study, part, passed, earlier)
    found: list[Mapping[Key, OpenedBlock]] = []
    for k, each in enumerate(passed):
        blocks = {}
        for sent in manifest.sent:
            if sent.part != part or sent.key in each.shut:
                continue
            noise = each.noise(part, sent.name)
            numbers, share = _with_protection(each, sent, noise, Lambda), b""
            if sent.name == FIT:
                fit, share = fits[k]
                numbers |= (noise.effect(len(Lambda)) if noise.size else {}) | imputed[k] | fit
            if not all(np.isfinite(x).all() for x in numbers.values()):
                raise FitError("A sum is out of range. Centre and scale the columns.")
            flat = {name: np.ravel(x).tolist() for name, x in numbers.items()}
            blocks[sent.key] = OpenedBlock(numbers=flat, share=share)
        found.append(blocks)
    return found


def _with_protection(passed: PassedSum, sent: Block, noise: Noise, Lambda: Array) -> Numbers:
    """A block's sums, with sparse cells merged and with noise. A matrix is its upper triangle."""
    sums = passed.sums(*sent.key)
    for each in sent.fields:
        if each.protect:
            sums[each.name] = each.protect(sums[each.name], passed.judge.policy.min_cell)
    noisy = with_noise(sent, sums, noise, Lambda)
    if is_blurred(passed.judge, sent):
        noisy = with_noise(sent, sums | noisy, blur(noise, len(Lambda)), Lambda)
    return {each.name: flatten([each], noisy) for each in sent.fields}


def _refined(
    study: Study, part: str, passed: Sequence[PassedSum], earlier: Sequence[KeptSum]
) -> list[tuple[Numbers, bytes]]:
    """For each sum, the trustee's part of the fit, and its share of the derivatives.

    A late batch starts from the minimum of its own parabola and those of the earlier sums.
    """
    before = kept_of(earlier, part)
    sums = [{k: np.array(x) for k, x in numbers.items()} for _, numbers in before]
    sums += [each.sums(part) for each in passed]
    sites = [site for site, _ in before] + [each.site for each in passed]
    layout, policy = study.layout(sites).without_own(), passed[0].judge.policy

    def counts_pass(each: Numbers) -> bool:
        table = "a cell", trustee_fit.cell_table(each).exposed(study)
        return judge_cells(policy, iter([table])).passed

    # What is worked out over all sums is drawn once, with the noise of the smallest new one.
    common = min((each.noise(part, "all sums") for each in passed), key=lambda x: x.events)
    common = replace(common, events=common.events * _growth(sums, passed, part))
    of_all = {
        PATIENTS_SO_FAR: np.sum([each["n"] for each in sums], axis=0),
        **_closed(study, layout, sums, common),
    }
    if is_mixed_linear(study):
        exact = fit_mixed_linear(study, layout, [each[PARABOLA] for each in sums])
        return [(of_all | trustee_fit.as_numbers(_noisy_linear(exact, common)), b"")] * len(passed)
    from_counts = all(trustee_fit.has_all_patients(each) and counts_pass(each) for each in sums)
    choices = trustee_fit.chosen(study, layout, sums, from_counts)[len(before) :]
    steps = (_step(study, part, *each) for each in zip(passed, choices, strict=True))
    return [(of_all | numbers, share) for numbers, share in steps]


def _growth(sums: Sequence[Numbers], passed: Sequence[PassedSum], part: str) -> float:
    """How many times more patients all sums have than the smallest new one."""
    return float(sum(x["n"][0] for x in sums) / min(each.sums(part)["n"][0] for each in passed))


def _closed(study: Study, layout: Layout, sums: Sequence[Numbers], noise: Noise) -> Numbers:
    """The closed forms' estimate and misfit, with noise and rounded."""
    found = trustee_fit.closed_forms(study, layout, sums)
    if not found:
        return {}
    closed, misfit = found
    noise = noise.times(_IN_FURTHER_VIEWS)
    estimate = closed.theta + noise.in_gradient(closed.cov)
    step = 10.0 ** (np.floor(np.log10(closed.sd)) - _DIGITS)
    misfit += noise.size * noise.normals(1)[0]
    return {CLOSED_FORM: np.round(estimate / step) * step, MISFIT: np.round([misfit], 1)}


def _noisy_linear(fit: LinearResult, noise: Noise) -> LinearResult:
    """One patient moves the sites' sd, and its interval, by about one part in all patients."""
    random = fit.random * np.append(np.full(3, noise.total(np.ones(1))), [1.0, 1.0])
    random[3] = _rounded(random[3:4])[0] if noise.size else random[3]
    estimate = fit.estimate + noise.in_estimate(fit.hessian)
    return LinearResult(estimate, fit.hessian + noise.in_hessian(fit.hessian), random)


def _step(
    study: Study, part: str, passed: PassedSum, choice: Start | tuple[Start, Opened]
) -> tuple[Numbers, bytes]:
    noise, Lambda = passed.noise(part, "step"), study.shared_prior
    if isinstance(choice, tuple):
        start, (values, gradient, H) = choice
        shift = noise.times(_IN_FURTHER_VIEWS).in_estimate(H + Lambda)
        gradient = gradient + H @ shift + noise.in_gradient(H)
        opened = Opened(values, gradient, H + noise.in_hessian(H))
        return trustee_fit.as_numbers(replace(start, points=start.points + shift), opened), b""

    noise.size = max(noise.size, _LEAST_IN_DERIVATIVES)
    H = parabola_hessian(study, choice, passed.sums(part)[PARABOLA])
    start = _noisy_start(study, choice, H + Lambda, noise.times(_IN_FURTHER_VIEWS))
    gradients = np.tile(noise.in_gradient(H), (len(start.knots), 1))
    # Only the differences between the knots' values matter, and a patient tilts them but little.
    level, tilt = noise.size * noise.normals(2)
    knots = np.arange(len(start.points)) - start.weights.argmax()
    values = (level + tilt * knots / np.sqrt(noise.events)) * (len(knots) > 1)
    added = Opened(values, gradients, noise.in_hessian(H))

    manifest, notes = passed.judge.manifest, passed.judge.sums.notes
    number = manifest.stream_of_polynomial(part)
    masks = sum_of_masks((note.seed for note in notes), number, stream_lengths(manifest)[number])
    return trustee_fit.as_numbers(start), trustee_share(study, start, masks, added, noise.below)


def _noisy_start(study: Study, start: Start, H: Array, noise: Noise) -> Start:
    """Its point moves by noise. Its other numbers only guide the warning, and are rounded."""
    shift = noise.in_estimate(H)
    shift *= Chart.of(study).room(start.points, shift)
    weights = np.round(start.weights * 64) / 64
    coarse = {
        name: _rounded(noise.total(x))
        for name, x in vars(start).items()
        if name not in ("points", "weights", "events")
    }
    return replace(start, points=start.points + shift, weights=weights, **coarse)


def _rounded(x: Array) -> Array:
    return np.array([float(f"{each:.{_DIGITS}g}") for each in x.ravel()]).reshape(x.shape)
