# The back office of a small tea shop. Copy this folder, make it yours, and run:
#   OPENAI_API_KEY=... molecule import shop/
name: Tea shop

defaults:
  model: ${MODEL:-openai:gpt-6-luna}
  secrets:  # for an anthropic: model, ANTHROPIC_API_KEY instead
    OPENAI_API_KEY: ${OPENAI_API_KEY}
    OPENAI_BASE_URL: ${OPENAI_BASE_URL:-https://api.openai.com/v1}

workspaces:
  # It has children, so it is a coordinator: it delegates, and does not do their work.
  - name: Manager
    role: Runs the back office, and reports to the owner
    files_dir: manager
    initial_memories:
      - content: Our refund policy is that whatever was charged too much is paid back in full.
        scope: TEAM
    schedules:
      - name: Weekly review
        cron_expr: "0 9 * * 1"
        timezone: Europe/London
        prompt: Review the week's orders, and report what needs attention.

    children:
      - name: Analyst
        role: Works out sales, and finds late orders and wrong charges
        files_dir: analyst

      - name: Cashier
        role: Looks up single orders, and makes refunds
        files_dir: cashier
