"""What is fixed when a study starts, as its file holds it."""

from dataclasses import asdict, dataclass
from typing import Any

from ..arguments import checked_seed
from ..catalogue import CUSTOM, call_of, need_of
from ..design import Design
from ..storage import Ledger, StudyFileError
from ..survey import Survey
from ..tables import Roles
from ..tables.needs import Need

STORED_OPTIONS = ("tuning", "control", "auxiliary", "learner", "small_sample", "interval")
LEARN_FROM = "learn_from"  # the option that holds an earlier study's labelled rows


@dataclass(frozen=True)
class Settings:
    """What is fixed when a study starts, in plain JSON values: the file's `settings` document."""

    model: dict[str, Any]
    design: dict[str, Any]
    proxies: dict[str, str | list[str]]
    expensive: list[str]
    cluster: str | None
    seed: int
    units: int
    parameters: list[str]
    probes: dict[str, Any]
    survey: dict[str, Any] | None = None
    population: str | None = None  # "finite", if it is
    options: dict[str, Any] | None = None  # of its fits, where they are not the defaults

    @classmethod
    def of(cls, ledger: Ledger) -> "Settings":
        try:
            settings = cls(**ledger.settings)
            checked_seed(settings.seed)
            is_whole = (
                settings.roles.expensive == tuple(gold.name for gold in ledger.gold)
                and settings.budget_design.waves <= settings.units
                and isinstance(settings.model_name, str)
                and (settings.options or {}).keys() <= {*STORED_OPTIONS, LEARN_FROM}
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
        """The settings to store, less the unset options, which earlier releases do not know."""
        unset = [
            name for name in ("survey", "population", "options") if getattr(self, name) is None
        ]
        return {name: value for name, value in asdict(self).items() if name not in unset}

    @property
    def budget_design(self) -> Design:
        """The design without its rule and target, which may be Python code that is not at hand."""
        return Design.from_spec(
            self.design | dict.fromkeys(["rule", "learner", "target", "target_weights"])
        )

    def option(self, name: str, default: object = None) -> Any:
        """One of the options of the study's fits."""
        return (self.options or {}).get(name, default)

    @property
    def has_custom_loss(self) -> bool:
        return self.model["family"] == CUSTOM

    def need_of(self, name: str) -> Need:
        """What the model needs of a column's values."""
        return need_of(self.model, name)

    @property
    def model_name(self) -> str:
        """The model as the user wrote it. It is read from the spec, since a model loads JAX."""
        return call_of(self.model)
