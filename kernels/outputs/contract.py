"""What an output may do, and when. Each of these gives statements, and none by default."""

from kernels.ir.statements import Statement


class Output:
    def start(self) -> list[Statement]:
        """For a new point."""
        return []

    def observe(self) -> list[Statement]:
        """See the present state: at the start, at an event and at the end."""
        return []

    def examine(self) -> list[Statement]:
        """See the two ends of a step, which may yet be rejected or cut."""
        return []

    def after_cut(self) -> list[Statement]:
        """See the new end of a step that is cut at a switch."""
        return []

    def refine(self) -> list[Statement]:
        """Look within the step."""
        return []

    def accept(self) -> list[Statement]:
        """Note the step, where the controller has accepted it."""
        return []

    def at_stop(self) -> list[Statement]:
        """On a schedule, whose steps end on every stop."""
        return []

    def finish(self) -> list[Statement]:
        return []
