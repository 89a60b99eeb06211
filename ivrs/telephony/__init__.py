"""Twilio's webhooks: they run the dialogue, and render it as TwiML."""
