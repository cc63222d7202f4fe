// Package dispatch turns a bundle into a plan, and carries the plan out.
//
// An [Agent] unwraps and parses user-data, checks its signatures, and asks the
// [Handler] of each MIME entry what should happen. The files of handlers and
// of plain entries pass the same checks. If anything is wrong, the error is
// [Problems], and nothing has been changed or run.
//
// [Agent.Plan] stops there. [Agent.Apply] builds the same plan, and then goes
// through the stages in order:
//
//	Network -> Early -> Files -> Late -> Final
//
// A stage is a list of steps, and a step either runs something or commits a
// transaction of files. The plain entries and the handlers' [Effects.Files] are
// the main transaction, which is the first step of the [Files] stage. The agent
// keeps a journal, so that a run that was cut short is finished by the next, and
// a once-only action is not repeated.
//
// The [Agent] is available only on Linux. Handlers and [Verify] build everywhere.
package dispatch
