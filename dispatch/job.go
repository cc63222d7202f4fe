package dispatch

import "context"

// A Job is work that the policy asks for, and not the bundle, such as taking the
// platform's host name. Its actions join the bundle's plan and run in the same
// stages, even after the bundle has failed. The policy's rules for files do not
// apply to them. Whatever goes wrong with a job is a warning, and ends only that job.
type Job struct {
	// Name stands where the name of an entry would, as in "platform.hostname".
	Name string
	// Phase is the stage of its actions: Network, Early or Files. They come before
	// the bundle's steps of that stage or, with Last, after them.
	Phase Phase
	Last  bool
	// Plan is like [Handler.Plan]. The request shows the root with the files of the
	// steps before the job's. The claims are those in force.
	Plan func(ctx context.Context, req *Request, claims Claims) (JobEffects, error)
}

// JobEffects is what a job comes to.
type JobEffects struct {
	// Actions all run, whatever their Frequency says.
	Actions []Action
	// NeedsFiles leaves the actions out of a run that fails to write the bundle's files.
	NeedsFiles bool
	// Records are put in the state once the actions have succeeded, for the job to
	// tell at a later boot what it has done. An empty value removes a record.
	Records map[string]string
}

// A plannedJob is how a job stands in one run.
type plannedJob struct {
	Job
	JobEffects
	// left counts the steps that have yet to succeed.
	left int
	// err is why the job cannot go on.
	err error
}
