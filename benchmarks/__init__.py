"""Benchmarks. Run each as `python -m benchmarks.NAME`. Real tables come from APEX_DATA_DIR."""
