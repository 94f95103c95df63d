"""The network file as a whole: the rules that span its tables, and what follows from them."""

from functools import cached_property
from typing import Any, Self

from pydantic import Field, StrictBool, model_validator

from p2pagent.config.checks import (
    check_agents,
    check_analysis_names,
    check_graph,
    listed,
    near_match,
)
from p2pagent.config.data_settings import DataSettings
from p2pagent.config.graph import Graph
from p2pagent.config.losses import LOSSES
from p2pagent.config.schema import (
    FORMAT_VERSION,
    AgentSettings,
    LinkSettings,
    LocalSgdSettings,
    ModelSettings,
    QuantizationSettings,
    RoundsSettings,
    TrainingSettings,
)
from p2pagent.config.section import Count, Section
from p2pagent.errors import InputError
from p2pagent.limits import FEWEST_SECURE_SITES, MAX_SECURE_SITES

NO_SITE_EFFECT = (
    "a site that is left out has no effect of its own to be scored with; take the site out of the "
    'model, or use "pooled"'
)


class Network(Section):
    """A validated network file."""

    version: Count = FORMAT_VERSION
    edges: tuple[tuple[str, str], ...] = ()
    insecure: StrictBool = False
    secure_aggregation: StrictBool = False
    data: DataSettings = Field(default_factory=DataSettings)
    model: ModelSettings = Field(default_factory=lambda: ModelSettings(loss="squared"))
    training: TrainingSettings = Field(default_factory=TrainingSettings)
    rounds: RoundsSettings = Field(default_factory=RoundsSettings)
    local_sgd: LocalSgdSettings = Field(default_factory=LocalSgdSettings)
    quantization: QuantizationSettings = Field(default_factory=QuantizationSettings)
    links: LinkSettings = Field(default_factory=LinkSettings)
    agents: dict[str, AgentSettings]
    analyses: dict[str, dict[str, Any]] = Field(default_factory=dict)  # See analyses.py.

    @model_validator(mode="before")
    @classmethod
    def _refuse_newer_formats(cls, table: Any) -> Any:
        version = table.get("version") if isinstance(table, dict) else None
        if isinstance(version, int) and version > FORMAT_VERSION:
            raise ValueError(f"version {version} is newer than this program; upgrade p2pagent")
        return table

    @model_validator(mode="after")
    def _hangs_together(self) -> Self:
        check_graph(list(self.agents), self.edges)
        check_agents(
            self.edges,
            {name: agent.address for name, agent in self.agents.items()},
            {name: agent.public_key for name, agent in self.agents.items()},
        )
        if not self.sites:
            raise ValueError("agents: all are relays, which have no rows; add an agent with data")
        if self.relays and self.training.schedule == "rounds":
            raise ValueError(
                f'agents.{self.relays[0]}.relay: schedule = "rounds" needs rows at every agent; '
                'use schedule = "async"'
            )
        return self

    def _check_secure_aggregation(self) -> None:
        if self.secure_aggregation and (obstacle := self._against_secure_aggregation()):
            raise ValueError(f"secure_aggregation: {obstacle}")

    def _against_secure_aggregation(self) -> str | None:
        if self.uses_local_sgd or self.model.own_module:
            return "it takes Newton steps, and so no neural net or own loss; use a built-in loss"
        if self.training.schedule == "rounds":
            return 'the schedule "rounds" shows each site\'s model to its neighbors; remove it'
        if len(self.sites) < FEWEST_SECURE_SITES:
            return "of fewer than three sites, each could work out the other's share; add a site"
        if len(self.sites) > MAX_SECURE_SITES:
            return f"it serves up to {MAX_SECURE_SITES:,} sites; use fewer"
        if not all(agent.public_key for agent in self.agents.values()):
            return "the masks need keys; give each agent a public_key from `p2pagent keygen`"
        if not self.training.share_curvature:
            return "Newton steps need the summed curvature; remove share_curvature = false"
        return None

    @model_validator(mode="after")
    def _has_a_model_or_a_study(self) -> Self:
        self._check_secure_aggregation()
        if not self.is_study:
            if self.model.lacks_classes:
                raise ValueError(f"model: {self.model.need_of_classes}")
            self.check_model()
        elif self.training.schedule == "rounds" or self.uses_local_sgd:
            raise ValueError(
                "analyses, formulas, subsets, derived columns, trials, clusters and validation "
                'need the default method; remove schedule = "rounds", optimizer and '
                'loss = "external"'
            )
        if self.analyses:
            check_analysis_names(list(self.analyses), self.agents)
        return self

    def check_model(self) -> None:
        """Raises ValueError unless [data] suits [model]."""
        data, spec = self.data, self.model.spec
        if data.label_groups and self.model.classes is None and not self.model.lacks_classes:
            raise ValueError("data.label_groups: the model has no classes; remove the groups")
        if data.offset and (spec is None or spec.score_per_class):
            raise ValueError(
                f'data.offset: the loss "{self.model.loss}" takes none; remove it, or for counts '
                'set loss = "poisson"'
            )
        if data.exposure and not self.model.has_counts:
            raise ValueError(
                f'data.exposure: the loss "{self.model.loss}" takes none; remove it, or for counts '
                'set loss = "poisson"'
            )
        if self.model.is_external and (data.weight or data.site_effect):
            key = "weight" if data.weight else "site_effect"
            raise ValueError(f"data.{key}: your own program reads the rows; remove that key")
        if self.model.standard_errors and (obstacle := self._against_standard_errors()):
            raise ValueError(f"model.standard_errors: {obstacle}")
        self._check_secure_aggregation()
        self._check_response()
        self._check_validation()
        if data.cluster and self.model.standard_errors and self.model.covariance != "robust":
            raise ValueError('data.cluster is for covariance = "robust"; set that, or remove it')
        site = data.reference_site
        if site and not data.site_effect:
            raise ValueError("data.reference_site needs site_effect = true; set that, or remove it")
        if site and site not in self.sites:
            raise ValueError(f"data.reference_site: found {site!r}; {near_match(site, self.sites)}")

    def _check_response(self) -> None:
        data, model, formula = self.data, self.model, self.data.parsed_formula
        if data.trials and (model.loss != "logistic" or data.label_groups):
            raise ValueError(
                'data.trials: the label then counts successes; set loss = "logistic", with no '
                "label_groups"
            )
        has_time = formula is not None and formula.time is not None
        if model.is_survival and not has_time:
            raise ValueError(
                'the loss "cox" needs a formula such as "Surv(time, event) ~ age + stage"; add one'
            )
        if formula and (has_time or formula.strata) and not model.is_survival:
            raise ValueError('data.formula: Surv() and strata() need loss = "cox"; set that')
        if model.is_survival and data.site_effect:
            raise ValueError("data.site_effect: a Cox model is stratified by site; remove that key")
        if model.is_survival and self.training.batch_size:
            raise ValueError("training.batch_size: a Cox model needs all rows at once; remove it")

    def _check_validation(self) -> None:
        if self.model.validation and self.model.spec is None:
            raise ValueError("model.validation needs a built-in loss; remove it, and use holdout")
        if self.model.validation == "leave-one-site-out" and self.secure_aggregation:
            raise ValueError(
                "model.validation: two fits that differ by one site would reveal it, against "
                'secure_aggregation; use "pooled"'
            )
        if self.model.validation == "leave-one-site-out" and len(self.sites) < 2:
            raise ValueError('model.validation: one site cannot be left out of one; use "pooled"')
        if self.model.validation == "leave-one-site-out" and self.data.site_effect:
            raise ValueError(f"model.validation: {NO_SITE_EFFECT}")

    def _against_standard_errors(self) -> str | None:
        model = self.model
        if model.spec is None or model.spec.score_per_class:
            known = listed([name for name, spec in LOSSES.items() if not spec.score_per_class])
            groups = ", or make two classes with data.label_groups" if model.classes else ""
            return f'the loss "{model.loss}" has none; use one of {known}{groups}'
        if model.l2 != 0:
            return "a penalty biases the estimates, so their intervals would mislead; set l2 = 0"
        if model.reduction != "sum":
            return 'they hold for the likelihood of the pooled rows; remove reduction = "mean"'
        if not self.training.share_curvature:
            return "they come from the summed curvature; remove share_curvature = false"
        return None

    @model_validator(mode="after")
    def _suits_local_sgd(self) -> Self:
        training = self.training
        if training.optimizer and not self.model.own_module:
            raise ValueError('training.optimizer is for a loss "package.module:factory"; remove it')
        has_steps = [self.steps_of(name) > 0 for name in self.sites]
        if any(has_steps) and not training.optimizer:
            raise ValueError('steps are those of training.optimizer; set it to "sgd" or "adam"')
        if training.optimizer and not all(has_steps):
            raise ValueError("training.steps: missing; say how long to train, such as steps = 2000")
        if self.uses_local_sgd and training.schedule == "rounds":
            raise ValueError('training.schedule: local SGD has no "rounds"; remove that key')
        if self.local_sgd.model_fields_set and not self.uses_local_sgd:
            raise ValueError('[local_sgd] needs training.optimizer, or loss = "external"')
        return self

    @property
    def is_study(self) -> bool:
        """Whether the sites have to agree on how to code their tables before they train."""
        derives = any(agent.derive for agent in self.agents.values())
        data, model = self.data, self.model
        keys = data.formula, data.subset, data.trials, data.cluster, model.validation
        return bool(self.analyses or derives or self.secure_aggregation or any(keys))

    @property
    def own_modules(self) -> list[str]:
        """Those of the user's own losses."""
        losses = [self.model.loss, *(str(own.get("loss")) for own in self.analyses.values())]
        return sorted({loss.partition(":")[0] for loss in losses if ":" in loss})

    @property
    def uses_local_sgd(self) -> bool:
        return self.model.is_external or self.training.optimizer is not None

    @cached_property
    def graph(self) -> Graph:
        return Graph(self.agents, self.edges)

    @property
    def sites(self) -> tuple[str, ...]:
        """The agents with rows."""
        return tuple(name for name, agent in self.agents.items() if not agent.relay)

    @property
    def relays(self) -> tuple[str, ...]:
        return tuple(name for name in self.graph.names if self.agents[name].relay)

    @property
    def has_adjacent_relays(self) -> bool:
        return any(self.agents[a].relay and self.agents[b].relay for a, b in self.edges)

    def count_sites(self, members: int) -> int:
        """How many of these agents, given as bits, have rows."""
        return sum(members >> self.graph.index[name] & 1 for name in self.sites)

    @property
    def l2(self) -> float:
        """Each site's l2 weight. The default is scikit-learn's C = 1."""
        return 1 / len(self.sites) if self.model.l2 is None else self.model.l2

    def agent(self, name: str) -> AgentSettings:
        if name not in self.agents:
            raise InputError(f"the network has no agent {name!r}; {near_match(name, self.agents)}")
        return self.agents[name]

    def steps_of(self, name: str) -> int:
        """How many steps of `training.optimizer` the agent takes."""
        agent = self.agents[name]
        return 0 if agent.relay else agent.steps or self.training.steps or 0

    def dials(self, name: str, neighbor: str) -> bool:
        """Whether `name` opens the one connection between the two."""
        if self.agents[neighbor].address is None:
            return False
        return self.agents[name].address is None or name > neighbor
