name: Assistant
model: openai:gpt-5-mini
system_prompt: You answer briefly, and work out dates with your tool.
