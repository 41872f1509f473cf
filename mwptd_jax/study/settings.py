"""What is fixed when a study starts, as its file holds it."""

from dataclasses import asdict, dataclass
from typing import Any

from ..checks import checked_seed
from ..design import Design
from ..storage import Ledger, StudyFileError
from ..survey import Survey
from ..tables import Roles
from ..tables.needs import Need, call_of, cox_arguments, need_of


@dataclass(frozen=True)
class Settings:
    """Plain JSON values. The fields are the keys of the file's `settings` document."""

    model: dict[str, Any]
    design: dict[str, Any]
    proxies: dict[str, str | list[str]]
    expensive: list[str]
    cluster: str | None
    seed: int
    units: int
    parameters: list[str]
    probes: dict[str, Any]
    survey: dict[str, str | None] | None = None
    population: str | None = None  # "finite", if it is

    @classmethod
    def of(cls, ledger: Ledger) -> "Settings":
        try:
            settings = cls(**ledger.settings)
            checked_seed(settings.seed)
            is_whole = (
                settings.roles.expensive == tuple(gold.name for gold in ledger.gold)
                and settings.budget_design.waves <= settings.units
                and isinstance(settings.model_name, str)
            )
        except (TypeError, ValueError, LookupError, AttributeError):
            is_whole = False
        if not is_whole:
            raise StudyFileError(f"{ledger.path} is damaged: its settings are not a study's.")
        return settings

    @property
    def roles(self) -> Roles:
        survey = None if self.survey is None else Survey(**self.survey)
        return Roles.of(self.proxies, self.expensive, survey, self.population)

    def document(self) -> dict[str, object]:
        """Without the options that are not set, which earlier releases do not know."""
        unset = [name for name in ("survey", "population") if getattr(self, name) is None]
        return {name: value for name, value in asdict(self).items() if name not in unset}

    @property
    def budget_design(self) -> Design:
        """The design without its rule and target, which may be Python code that is not at hand."""
        return Design.from_spec(
            self.design | dict.fromkeys(["rule", "learner", "target", "target_weights"])
        )

    @property
    def has_custom_loss(self) -> bool:
        return self.model["family"] == "custom"

    def need_of(self, name: str) -> Need:
        """What the model needs of a column's values."""
        return need_of(self.model, name)

    @property
    def model_name(self) -> str:
        """The model as the user wrote it. It is read from the spec, since a model loads JAX."""
        spec, family = self.model, self.model["family"]
        if self.has_custom_loss:
            return "a custom loss"
        if family not in ("mean", "quantile", "cox"):
            return call_of(spec)
        # These take columns, and their formulas are made from those.
        outcome, _, terms = (part.strip() for part in spec["formula"].partition("~"))
        outcome = outcome.strip("`")
        if family == "quantile":
            return f"quantile({outcome!r}, {spec['option']})"
        if family == "cox":
            strata = f", strata={spec['strata']!r}" if spec["strata"] else ""
            terms, event = cox_arguments(spec["formula"])
            return f"cox({terms!r}, time={spec['time']!r}, event={event!r}{strata})"
        by = terms.removeprefix("0 + C(`").removesuffix("`)")
        return f"mean({outcome!r})" if terms == "1" else f"mean({outcome!r}, by={by!r})"
