"""The conversation, by voice or text: (state, input) gives (state, prompt or request). Pure."""
