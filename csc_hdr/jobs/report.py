"""What a job did."""

from dataclasses import dataclass, field
from pathlib import Path

from csc_hdr.io.discovery import LeftOut


@dataclass
class Report:
    """The result of `reconstruct_files`.

    Attributes:
        written: each new result, without its preview.
        done: the results that an earlier run had finished.
        failed: the error of each frame that has no result, or a stand-in in a video.
        left_out: the files and folders that were no inputs, by the reason.
        findings: what was measured and chosen, in sentences; equal ones share a key.
    """

    written: list[Path] = field(default_factory=list)
    done: list[Path] = field(default_factory=list)
    failed: list[str] = field(default_factory=list)
    left_out: LeftOut = field(default_factory=dict)
    findings: dict[str, str] = field(default_factory=dict)

    def __str__(self) -> str:
        return (
            f"{len(self.written)} written, {len(self.done)} already done, {len(self.failed)} failed"
        )

    def add(self, other: "Report") -> None:
        """Take over what another process did."""
        self.written += other.written
        self.failed += other.failed
        self.findings = self.findings | other.findings | self.findings
