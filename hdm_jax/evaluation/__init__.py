"""Scoring models and images, comparing settings, and plotting the operator."""
