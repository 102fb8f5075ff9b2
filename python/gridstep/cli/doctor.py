"""`gridstep doctor`"""

import json

import typer

from gridstep.cli import options as o


def command(as_json: o.Json = False) -> None:
    """Show the versions, which engines work, and whether they give right answers on a tiny grid."""
    from gridstep.doctor.versions import julia_versions, python_versions

    versions = python_versions() | julia_versions()
    if not as_json:
        for name, version in versions.items():
            print(f"{name:<15} {version or 'not found'}")
        print(flush=True)  # the versions must be out even if an engine crashes the process

    from gridstep.doctor.checks import examine

    findings = []
    for finding in examine():
        findings.append(finding)
        if not as_json:
            print("{:<9} {:<13} {:<7} {}".format(*finding), flush=True)
    healthy = all(finding.outcome in ("ok", "absent") for finding in findings)
    if as_json:
        checks = [finding._asdict() for finding in findings]
        print(json.dumps({"healthy": healthy, "versions": versions, "checks": checks}))
    else:
        print("\nEverything that is installed works." if healthy else "\nSomething installed does not work.")
    raise typer.Exit(0 if healthy else 1)
