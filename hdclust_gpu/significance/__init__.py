"""Tests of whether clusters are real."""
