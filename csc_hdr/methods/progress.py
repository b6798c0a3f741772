"""A progress bar that costs nothing, and traces as nothing, unless it is shown."""


class Progress:
    def __init__(self, jobs: int, shown: bool) -> None:
        self.bar, self.done = None, 0
        if shown:
            from tqdm.auto import tqdm

            layout = "reconstructing {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
            self.bar = tqdm(total=jobs, leave=False, bar_format=layout)

    def advance(self, share: float) -> None:
        """Advance the bar by a share of the present job."""
        if self.bar is not None:
            self.bar.update(share)

    def finish_one(self) -> None:
        if self.bar is not None:
            self.done += 1
            self.bar.update(self.done - self.bar.n)

    def close(self) -> None:
        if self.bar is not None:
            self.bar.close()
