"""The scenario: a model with its grid, time span and outputs."""

from scenarios.scenario.scenario import Draft, Scenario, ScenarioLike

__all__ = ["Draft", "Scenario", "ScenarioLike"]
