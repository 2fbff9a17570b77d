"""The methods themselves, each as a plan, a first state and a step."""
