"""The gateway: randomisation for clinical trials by phone, text, web and API."""
