name: Assistant
model: openai:gpt-6-luna
system_prompt: You answer briefly.
