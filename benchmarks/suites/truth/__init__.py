"""Small problems whose truth is known, and checks of what asem says about them.

Only `runs` imports asem, and it uses the public interface alone. To solve one case and keep its files, run
`python -m benchmarks.suites.truth real+known+fidelities-0 FOLDER`.
"""
