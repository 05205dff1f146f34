name: Assistant
model: openai:gpt-5-mini
system_prompt: You answer briefly.
