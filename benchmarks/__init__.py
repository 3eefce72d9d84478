"""Measurements. Run each as `python -m benchmarks.NAME`; real tables come from APEX_DATA_DIR."""
