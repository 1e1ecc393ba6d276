from collections import Counter


def pytest_terminal_summary(terminalreporter):
    """Say what was skipped, in one line per reason. `-rs` would take a line per test."""
    skipped = terminalreporter.stats.get("skipped", [])
    for reason, count in Counter(report.longrepr[2] for report in skipped).items():
        terminalreporter.write_line(f"{reason} ({count} skipped)")
