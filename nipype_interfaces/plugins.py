"""This MultiProc plugin neither hangs when a worker is killed nor outlives its parent."""

import logging
import multiprocessing
import os
import signal
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from typing import Any

from nipype.pipeline.plugins.multiproc import MultiProcPlugin

NIPYPE_LOGS = ("nipype.workflow", "nipype.interface", "nipype.utils", "nipype.filemanip")


class WatchfulMultiProc(MultiProcPlugin):
    """This plugin raises ``BrokenProcessPool`` where Nipype's would wait for a dead worker
    for ever.
    """

    def __init__(self, plugin_args: dict[str, Any] | None = None) -> None:
        super().__init__(plugin_args)
        self.pool: ProcessPoolExecutor
        self.pool.shutdown()
        self.pool = ProcessPoolExecutor(
            self.processors,
            multiprocessing.get_context(self.plugin_args.get("mp_context")),
            initializer=_follow_parent,
            initargs=({name: logging.getLogger(name).level for name in NIPYPE_LOGS},),
        )
        self._broken: Exception | None = None

    def _async_callback(self, args: Any) -> None:
        try:
            super()._async_callback(args)
        except Exception as error:  # A lost worker; or one that could not store its own failure.
            self._broken = self._broken or error

    def _send_procs_to_workers(self, updatehash: bool = False, graph: Any = None) -> None:
        if self._broken is not None:
            raise self._broken
        super()._send_procs_to_workers(updatehash, graph)


def _follow_parent(levels: dict[str, int]) -> None:
    """Leave Ctrl-C to the parent, and exit as soon as the parent is gone."""
    for name, level in levels.items():  # Only a forked worker inherits them.
        logging.getLogger(name).setLevel(level)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    parent = multiprocessing.parent_process()
    assert parent is not None

    def watch() -> None:
        started_by = os.getppid()
        while os.getppid() == started_by and parent.is_alive():
            time.sleep(0.2)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
