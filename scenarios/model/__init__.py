"""The model. Groups and flows expand here, so what lies above sees one flat list of equations."""

from scenarios.model.model import Model, ModelLike

__all__ = ["Model", "ModelLike"]
