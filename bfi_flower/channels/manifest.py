"""All that a study has a site send: its blocks, in order, and what a trustee judges them by."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property, partial

from bfi_flower.channels.sketches import sketch_fields
from bfi_flower.methods.imputed.tables import imputation_fields
from bfi_flower.methods.ingredients import ingredient_sums
from bfi_flower.methods.polynomial.release import PARABOLA, POLYNOMIAL
from bfi_flower.methods.release import Release
from bfi_flower.methods.size import SITES
from bfi_flower.methods.tables.model_sets import Sets
from bfi_flower.methods.tables.release import plan_fields
from bfi_flower.payload.blocks import PLAN, Block, Key, Share, block_name
from bfi_flower.payload.fields import FIT, Field, Numbers
from bfi_flower.payload.tally.tally import CURVATURE, RESIDUALS, Tally
from bfi_flower.study.imputation_views import incomplete_views
from bfi_flower.study.study import Study
from bfi_flower.study.views import View, models_of, row_sets, views_of

TALLY = "[tally]"
SIZES = (TALLY, "[sizes]")


class Manifest:
    """`recipe.manifest_for` makes it. `releases` has an entry for each of the study's models."""

    def __init__(self, study: Study, releases: Mapping[str, Release], format: int) -> None:
        self.study, self.releases, self.format = study, releases, format
        self.models, self.row_sets = models_of(study), row_sets(study)
        self.views, self.sets = views_of(study), Sets(study)
        self.incomplete = incomplete_views(study, self.views)
        self.views = [*self.views, *self.incomplete.values()]
        self.blocks, self.ingredients = list(self._blocks()), ingredient_sums(study)

    def in_format(self, format: int) -> "Manifest":
        """The same study, as another release of bfi-flower laid its payloads out."""
        return self if format == self.format else Manifest(self.study, self.releases, format)

    def _blocks(self) -> Iterator[Block]:
        for part, release in self.releases.items():
            yield from self._grouped(part, release.fields)
        if self.study.is_plan:
            yield from self._grouped(
                PLAN, [*plan_fields(self.study), *imputation_fields(self.study)]
            )

    def _grouped(self, part: str, fields: list[Field]) -> Iterator[Block]:
        fields = [field for field in fields if field.since <= self.format <= field.until]
        for name in dict.fromkeys(field.block for field in fields):
            own = tuple(field for field in fields if field.block == name)
            if any(field.name == SITES for field in own):
                yield Block(part, name, own, SITES)
            elif name == FIT and not self.study.is_plan:
                yield Block(part, name, own)
            else:
                counter = Field(f"sites of {name}", "whether it is sent", block=name, whole=True)
                yield Block(part, name, (counter, *own), counter.name)

    def of_part(self, part: str) -> list[Block]:
        return [block for block in self.blocks if block.part == part]

    def numbers_in(self, share: Share, part: str) -> Numbers | None:
        """The fields of all of a model's blocks that are there, or None without its fit."""
        if (part, FIT) not in share:
            return None
        blocks = (share.get(block.key, {}) for block in self.of_part(part))
        return {name: x for numbers in blocks for name, x in numbers.items()}

    @cached_property
    def sent(self) -> list[Block]:
        """What the coordinator gets of each block, if the rules allow."""
        return [
            block.only(f for f in block.fields if not (f.gate or f.trustee_only))
            for block in self.blocks
        ]

    @cached_property
    def tallies(self) -> dict[View, Tally]:
        """For each view, the counts and sums that a trustee holds the rules against."""
        tallies, min_cell = {}, self.study.trustee.rules.min_cell
        for view in self.views:
            release = self.releases[view.models[0]]
            fitted = [CURVATURE, RESIDUALS] if release.rests_on_local_fit else []
            weights = [*fitted, *release.weightings] if view.is_own else []
            tallies[view] = Tally(view.study, weights, min_cell, self.study.model.is_start_stop)
        return tallies

    @cached_property
    def ingredient_streams(self) -> dict[Key, list[Block]]:
        """By block, the streams by which a trustee judges what its derived columns are made of."""
        return {
            key: [Block(TALLY, f"the ingredients of {block_name(*key)}", x) for x in each.stages]
            for key, each in self.ingredients.items()
        }

    @cached_property
    def sizes(self) -> Block:
        """What a trustee unmasks first, to tell whether it may look at the rest."""
        counts, blocks = partial(Field, gate=True, whole=True), len(self.blocks)
        behind = "the patients and the sites behind each part of the study"
        fields = [
            counts("views", behind, width=2 * len(self.views)),
            counts("senders", behind, width=blocks),
            counts("adding", behind, width=len(self.of_some_sites)),
            counts("withheld", "which parts the site withholds", width=blocks, symmetric=True),
        ]
        if self.study.further:
            shared = "the patients and events that each two parts of the plan share"
            fields.append(counts("overlaps", shared, width=self.sets.count, symmetric=True))
            if self.incomplete:
                fields.append(replace(fields[-1], name="overlaps of incomplete"))
        return Block(*SIZES, tuple(fields))

    @cached_property
    def verified(self) -> list[Block]:
        """The streams whose sums a trustee can unmask, each by itself. A gate has its own."""
        streams = [self.sizes]
        for view, tally in self.tallies.items():
            streams += [Block(TALLY, view.name, tuple(stage)) for stage in tally.stages]
        streams += [Block(TALLY, each.name, (each,)) for each in sketch_fields(self.study)]
        streams += [each for stages in self.ingredient_streams.values() for each in stages]
        for block in self.blocks:
            alone = [field for field in block.fields if field.gate or field.adds]
            streams += [block.only([field]) for field in alone]
            streams.append(
                block.only(f for f in block.fields if f not in alone and f.name != POLYNOMIAL)
            )
        return [stream for stream in streams if stream.size]

    @cached_property
    def of_some_sites(self) -> list[tuple[Key, Field]]:
        return [(block.key, field) for block in self.blocks for field in block.fields if field.adds]

    @cached_property
    def fitted_by_trustee(self) -> set[Key]:
        """The blocks of those models whose fit the trustee takes part in."""
        return {x.key for x in self.blocks if any(f.name == PARABOLA for f in x.fields)}

    @cached_property
    def polynomials(self) -> list[Block]:
        """The streams whose sums nobody unmasks."""
        found = (
            block.only(f for f in block.fields if f.name == POLYNOMIAL) for block in self.blocks
        )
        return [block for block in found if block.size]

    def stream_of_polynomial(self, model: str) -> int:
        """The polynomials follow the verified streams."""
        return len(self.verified) + [block.part for block in self.polynomials].index(model)
