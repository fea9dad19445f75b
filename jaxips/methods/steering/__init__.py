"""Steering: finding where a model's random numbers lead to the event, and sampling there."""
