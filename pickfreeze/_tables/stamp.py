"""The stamp at the end of each ``block``, which lets a table say what design it is."""

from __future__ import annotations

import hashlib
import re
from dataclasses import dataclass, replace

from .._designs.mixing import MixingDesign
from .._designs.shapley import SHAPLEY_BLOCKS, ShapleyDesign
from .._designs.single import PAIRED_BLOCKS, SINGLE_BLOCKS, SingleRunDesign
from .._designs.sobol import SobolDesign
from .._models.groups import Factors
from .._models.law import Law

FORMAT_VERSION = 1
VERSION = re.compile(r"pf(\d+)-")
PATTERN = re.compile(r"pf1-(sobol|random)-n(\d+)-r(\d+)-s(\d+)-([a-z0-9.]+)-g([0-9a-f]{6})")


@dataclass(frozen=True)
class Stamp:
    sampling: str
    n_rows: int
    n_replicates: int
    seed: int
    blocks: tuple[str, ...]
    groups: str  # a digest of which inputs each factor has

    @classmethod
    def of(cls, design: MixingDesign, n_rows: int) -> Stamp:
        sampling, groups = "sobol" if design.balanced else "random", digest_of(design.factors)
        return cls(sampling, n_rows, design.n_replicates, design.seed, design.blocks, groups)

    def __str__(self) -> str:
        return (
            f"pf{FORMAT_VERSION}-{self.sampling}-n{self.n_rows}-r{self.n_replicates}-s{self.seed}-"
            f"{'.'.join(self.blocks).lower()}-g{self.groups}"
        )

    @classmethod
    def parse(cls, text: str) -> Stamp:
        if (version := VERSION.match(text)) and int(version[1]) != FORMAT_VERSION:
            raise ValueError(
                f"runs must have format version {FORMAT_VERSION}, got {version[1]}. Upgrade "
                f"pickfreeze."
            )
        if not (match := PATTERN.fullmatch(text)):
            raise ValueError(
                f"runs must have the column 'block' as design() wrote it, with a stamp such as "
                f"'pf1-sobol-n512-...' in each cell, got {text!r}."
            )
        sampling, n_rows, n_replicates, seed, blocks, groups = match.groups()
        blocks = tuple(blocks.upper().split("."))
        return cls(sampling, int(n_rows), int(n_replicates), int(seed), blocks, groups)

    def same_study(self, text: str) -> Stamp | None:
        """The stamp in ``text``, if it differs from this one in its rows at most."""
        other = Stamp.parse(text) if PATTERN.fullmatch(text) else None
        return other if other and replace(other, n_rows=self.n_rows) == self else None

    @property
    def estimator(self) -> str:
        if self.blocks in (SINGLE_BLOCKS, PAIRED_BLOCKS):
            return "SurrogateIndices"
        return "ShapleyEffects" if self.blocks == SHAPLEY_BLOCKS else "SobolIndices"

    def design(self, law: Law, factors: Factors) -> MixingDesign:
        if self.estimator == "SurrogateIndices":
            factors = law.factors(None)
        if digest_of(factors) != self.groups:
            raise ValueError(
                "runs is from another design: every run_id in it was made for other groups, or for "
                "another number of inputs. Pass the same inputs and groups as to design()."
            )
        if self.blocks == SHAPLEY_BLOCKS:
            return ShapleyDesign(law, factors, self.seed)
        if self.estimator == "SurrogateIndices":
            return SingleRunDesign(law, self.seed, self.blocks == PAIRED_BLOCKS)
        return SobolDesign(law, factors, self.seed, self.blocks, self.sampling, self.n_replicates)


def digest_of(factors: Factors) -> str:
    members = factors.members
    return hashlib.sha256(b"%d:" % len(members) + members.tobytes()).hexdigest()[:6]
