"""How quickly the Restore dock answers, in a real viewer, on a 512×512 photograph.

Run it with a display, or under xvfb-run. Software OpenGL makes napari's own painting slow, so
the stalls of a viewer that only swaps a layer's data are measured too.
"""

import argparse
import ctypes
import gc
import platform
import statistics
import sys
import threading
import time

import napari
import numpy as np
import psutil
from qtpy.QtCore import QEventLoop, Qt, QThreadPool, QTimer
from skimage import data

clock = time.perf_counter


def wait(condition, timeout=300):
    """Run the event loop until the condition holds; the seconds that took."""
    started, loop, timer = clock(), QEventLoop(), QTimer()
    timer.timeout.connect(lambda: (condition() or clock() - started > timeout) and loop.quit())
    timer.start(5)
    loop.exec()
    timer.stop()
    if not condition():
        raise TimeoutError
    return clock() - started


def rest(seconds):
    end = clock() + seconds
    wait(lambda: clock() > end)


class Stalls:
    """The longest gap between the ticks of a fast timer, in a `with` block."""

    def __enter__(self):
        self._ticks, self._timer = [clock()], QTimer()
        self._timer.setTimerType(Qt.TimerType.PreciseTimer)
        self._timer.timeout.connect(lambda: self._ticks.append(clock()))
        self._timer.start(5)
        return self

    def __exit__(self, *_):
        self._timer.stop()
        self.longest_ms = 1000 * np.diff([*self._ticks, clock()]).max()


class Bench:
    def __init__(self, viewer, dock):
        self.viewer, self.dock, self.frames = viewer, dock, []
        dock.runner.frame_ready.connect(self._on_frame)

    def _on_frame(self, frame):
        self.frames.append((clock(), frame.restoration.settings.lam))

    def is_resting(self):
        if self.dock.status.is_error:
            raise SystemExit(self.dock.status.text)
        return not self.dock.runner.is_working

    def start(self):
        """Press Run; the seconds until the first frame is in its layer."""
        self.frames.clear()
        started = clock()
        self.dock.run()
        wait(lambda: self.frames or self.is_resting())
        return self.frames[0][0] - started

    def solve(self):
        """One run: first frame, frames a second, total seconds and longest stall."""
        with Stalls() as stalls:
            started = clock()
            first = self.start()
            wait(self.is_resting)
        times = [moment for moment, _ in self.frames]
        rate = (len(times) - 1) / (times[-1] - times[0])
        return first, rate, times[-1] - started, stalls.longest_ms

    def solve_unstreamed(self, swaps_per_second=0):
        """The seconds for the same job on a thread, with nothing of it shown.

        Meanwhile a bare timer may swap a layer's data, which is the least that streaming costs.
        """
        from napari_neurtv.jobs import finish

        source, settings = self.dock.source.read(), self.dock.settings.settings()
        thread = threading.Thread(target=lambda: finish(source.begin(settings)))
        layer, timer = self.dock.bench.outputs.restored, QTimer()
        timer.timeout.connect(lambda: setattr(layer, "data", layer.data.copy()))
        if swaps_per_second:
            timer.start(round(1000 / swaps_per_second))
        thread.start()
        seconds = wait(lambda: not thread.is_alive())
        timer.stop()
        return seconds

    def steer(self, lam):
        self.dock.settings.set("lam", lam)
        return wait(lambda: self.frames[-1][1] == lam)

    def press(self, button):
        """The seconds until the worker has shown its last frame and ended."""
        button.native.click()
        return wait(self.is_resting)

    def census(self):
        """What could leak, once glibc has handed back the free memory that it keeps."""
        rest(0.3)
        gc.collect()
        if platform.libc_ver()[0] == "glibc":
            ctypes.CDLL(None).malloc_trim(0)
        process = psutil.Process()
        return {
            "Busy workers": QThreadPool.globalInstance().activeThreadCount(),
            "Threads": process.num_threads(),
            "Layers": len(self.viewer.layers),
            "Python objects": len(gc.get_objects()),
            "Resident megabytes": process.memory_info().rss / 1e6,
        }


def napari_alone(viewer, image):
    """The longest stalls, in ms, of adding a layer and of then swapping its data."""
    with Stalls() as adding:
        layer = viewer.add_image(image, contrast_limits=(0, 1))
        rest(0.5)
    with Stalls() as swapping:
        for _ in range(12):
            layer.data = image.copy()
            rest(0.2)
    viewer.layers.remove(layer)
    return adding.longest_ms, swapping.longest_ms


def row(name, values, target="", digits=2):
    values = np.atleast_1d(values)
    spread = f" ({min(values):.{digits}f} to {max(values):.{digits}f})" * (len(values) > 1)
    print(f"| {name} | {statistics.median(values):.{digits}f}{spread} | {target} |", flush=True)


def open_dock(viewer):
    assert "torch" not in sys.modules
    with Stalls() as opening:
        dock = viewer.window.add_plugin_dock_widget("napari-neurtv", "Restore")[1]
        rest(0.05)
    with Stalls() as loading:
        wait(lambda: not any(chore.is_busy for chore in dock.chores))
    row("Opening the dock, ms", opening.longest_ms, digits=0)
    row("Longest stall while torch loads, ms", loading.longest_ms, "no freeze", 0)
    return dock


def measure_streaming(bench, repeats):
    first, _, _, stall = bench.solve()
    row("First frame of the first run, s", first, "≤ 1")
    row("Longest stall of the first run, which adds three layers, ms", stall, digits=0)
    runs = [
        (*bench.solve(), bench.solve_unstreamed(), bench.solve_unstreamed(swaps_per_second=4))
        for _ in range(repeats)
    ]
    first, rate, streamed, stall, plain, swapping = np.transpose(runs)
    row("First frame of later runs, s", first, "≤ 1")
    row("Frames a second", rate, "≥ 4", 1)
    row("Longest stall of later runs, ms", stall, "≤ 100 over napari's own", 0)
    row("Solve with streaming, s", streamed)
    row("Solve without streaming, s", plain)
    row("Streaming adds, %", 100 * (streamed / plain - 1), "≤ 30", 0)
    row("napari alone: 4 swaps of a layer a second add, %", 100 * (swapping / plain - 1), digits=0)


def measure_controls(bench, repeats):
    dock, timings = bench.dock, []
    for _ in range(repeats):
        dock.settings.set("lam", 0.1)
        bench.start()
        during, pause = bench.steer(0.2), bench.press(dock.pause_button)
        dock.pause_button.native.click()
        rest(0.2)
        stop = bench.press(dock.stop_button)
        timings.append((during, pause, stop, bench.steer(0.05)))
        bench.press(dock.stop_button)
    names = ("A change of λ shows, running", "Pause", "Stop", "A change of λ shows, at rest")
    for name, values in zip(names, np.transpose(timings), strict=True):
        row(f"{name}, s", values, "≤ 0.5")


def measure_leaks(bench, cycles):
    def cycle(count):
        for _ in range(count):
            bench.start()
            bench.press(bench.dock.stop_button)
        return bench.census()

    before = cycle(10)
    for name, after in cycle(cycles).items():
        row(f"{name} gained in {cycles} Run/Stop cycles", after - before[name], "no growth", 0)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--cycles", type=int, default=50)
    parser.add_argument("--grey", action="store_true", help="one channel in place of RGB")
    options = parser.parse_args()
    clean = (data.camera() if options.grey else data.astronaut()) / 255
    image = np.random.default_rng(0).normal(clean, 0.1).astype(np.float32)
    viewer = napari.Viewer()
    viewer.window.resize(1366, 740)
    viewer.add_image(image, name="noisy", contrast_limits=(0, 1))
    rest(1)
    print("| Measure | Median (range) | Target |\n|---|---|---|")
    adding, swapping = napari_alone(viewer, image)
    row("napari alone: longest stall adding one layer, ms", adding, digits=0)
    row("napari alone: longest stall swapping its data, ms", swapping, digits=0)
    bench = Bench(viewer, open_dock(viewer))
    measure_streaming(bench, options.repeats)
    measure_controls(bench, options.repeats)
    measure_leaks(bench, options.cycles)
    viewer.close()


if __name__ == "__main__":
    main()
