package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/boot"
	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/display"
	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/internal/files/rootfs"
	"github.com/textaragent/textar-agent/internal/state"
	"github.com/textaragent/textar-agent/internal/text/safetext"
	"github.com/textaragent/textar-agent/systemd"
)

// notRun is the result before the first run.
const notRun state.Result = "not run"

type statusDocument struct {
	Result   state.Result `json:"result"`
	Boot     bool         `json:"boot"` // false for an explicit run
	Source   string       `json:"source"`
	Instance string       `json:"instance"`
	Signers  []string     `json:"signers"`
	Started  time.Time    `json:"started,omitzero"`
	Finished time.Time    `json:"finished,omitzero"`
	Steps    []state.Step `json:"steps"`
	Error    string       `json:"error,omitempty"`
	Warnings []string     `json:"warnings"`
	// Digest and Date are those of the stored bundle.
	Digest string    `json:"sha256,omitempty"`
	Date   time.Time `json:"date,omitzero"`
	// Update is how the last try at an update has gone.
	Update *state.Event `json:"update,omitempty"`
	// Facts are those that the stored bundle was accepted with.
	Facts map[string]string `json:"facts,omitempty"`
	// Values are those that it declares or uses.
	Values map[string]dispatch.Value `json:"values,omitempty"`
	// Unsigned is what the policy believes of the platform. CloudInit says that
	// cloud-init is active, and so keeps the jobs that the policy gives the agent.
	Unsigned  []unsignedInput `json:"unsigned"`
	CloudInit bool            `json:"cloud_init"`
}

func statusCommand(c *console) *cobra.Command {
	var f placeFlags
	var wait, asJSON bool
	var policyPath string
	cmd := &cobra.Command{
		Use:     "status",
		Short:   "Show how the last run went",
		Long:    "Show how the last run went. The exit code is 0 only if it is done, or had nothing to do.",
		Example: "  textar-agent status --wait",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			root, dir, err := f.open(cmd)
			if err != nil {
				return err
			}
			defer root.Close()
			doc := readStatus(cmd.Context(), root, dir)
			for ; wait && (doc.Result == state.Running || doc.Result == notRun && !supervises(root)); doc = readStatus(cmd.Context(), root, dir) {
				time.Sleep(200 * time.Millisecond)
			}
			doc.addUnsigned(root, policyPath)
			if asJSON {
				err = c.printJSON(doc)
			} else {
				doc.print(c)
			}
			if err == nil && doc.Result != state.Done && doc.Result != state.NothingToDo {
				err = errSilent
			}
			return err
		},
	}
	cmd.Flags().BoolVar(&wait, "wait", false, "wait until the run has ended, well or not")
	cmd.Flags().BoolVar(&asJSON, "json", false, "print one JSON document")
	addPolicyFlag(cmd, &policyPath)
	f.add(cmd)
	return cmd
}

// addUnsigned adds what has an effect on the machine without being signed.
func (doc *statusDocument) addUnsigned(root *rootfs.Root, policyPath string) {
	doc.CloudInit, doc.Unsigned = boot.CloudInitActive(root.FS()), []unsignedInput{}
	if pol, err := loadPolicy(policyPath); err == nil {
		doc.Unsigned = append(doc.Unsigned, believedInputs(pol, doc.CloudInit)...)
	} else if policyPath != "" { // a boot reports what is wrong with the machine's own
		doc.Warnings = append(doc.Warnings, err.Error())
	}
	if inputs := boot.CloudInitRunsUnsigned(root.FS()); inputs != nil {
		doc.Warnings = append(doc.Warnings, "cloud-init is installed and runs unsigned "+strings.Join(inputs, " and ")+
			"; copy /usr/share/textar-agent/90-textar-agent.cfg into /etc/cloud/cloud.cfg.d, to switch off allow_userdata, vendor_data and vendor_data2")
	}
}

// open returns the root, and the path of its state directory.
func (f *placeFlags) open(cmd *cobra.Command) (*rootfs.Root, string, error) {
	if err := f.check(cmd); err != nil {
		return nil, "", err
	}
	root, err := rootfs.Open(f.root)
	if err != nil {
		return nil, "", err
	}
	dir, err := state.Path(root, f.stateDir)
	if err != nil {
		root.Close()
	}
	return root, dir, err
}

// supervises reports whether systemd can say if a root's boot is still to come.
func supervises(root *rootfs.Root) bool { return root.Live() && systemd.Booted() }

// suggestRoot adds the remedy to an error of permission.
func suggestRoot(err error) error {
	if errors.Is(err, fs.ErrPermission) {
		return fmt.Errorf("%w; run as root", err)
	}
	return err
}

func readStatus(ctx context.Context, root *rootfs.Root, dir string) statusDocument {
	// This is asked first, so that a unit that is not busy has written its report.
	busy := false
	if supervises(root) {
		busy, _ = systemd.Busy(ctx) // without an answer, the state has to do
	}
	doc := statusDocument{Result: notRun, Signers: []string{}, Steps: []state.Step{}, Warnings: []string{}}
	journal, err := state.Read(dir)
	if err != nil {
		doc.Result, doc.Error = state.Failed, suggestRoot(err).Error()
		return doc
	}
	doc.Instance, doc.Warnings = journal.Instance, append(doc.Warnings, journal.Setup.Warnings...)
	doc.Facts, doc.Values = journal.Progress.Facts, map[string]dispatch.Value{}
	for name, given := range journal.Progress.Values {
		if given.From != "" {
			doc.Values[name] = dispatch.Value{Text: given.Text, From: string(given.From)}
		}
	}
	doc.Digest, doc.Update = journal.Progress.Bundle, journal.LastUpdate()
	if event := journal.History.Of(doc.Digest); event != nil {
		doc.Date = event.Date
	}
	if run := journal.Last; run != nil {
		doc.Result, doc.Boot, doc.Source, doc.Error = run.Result, run.Boot, run.Source, run.Error
		doc.Started, doc.Finished = run.Started, run.Finished
		doc.Signers, doc.Steps = append(doc.Signers, run.Signers...), append(append(doc.Steps, run.Earlier...), run.Steps...)
		// The run may have ended between the reading and the look for its process.
		if run.Abandoned() || run.Result == state.Running && run.PID == state.HandedOver && supervises(root) && !busy {
			if again, err := state.Read(dir); err == nil && again.Last != nil && again.Last.Result != state.Running {
				return readStatus(ctx, root, dir)
			}
			doc.Result, doc.Error = state.Interrupted, "the agent ended before it had finished; the next run goes on from there"
		}
	}
	if busy {
		doc.Result, doc.Error, doc.Finished = state.Running, "", time.Time{}
	}
	return doc
}

func (doc *statusDocument) print(c *console) {
	p := display.NewPrinter(c.out)
	field := func(name, value string) {
		if value != "" {
			fmt.Fprintf(p, "%-11s%s\n", name, safetext.Escape(value))
		}
	}
	tint := cmp.Or(map[state.Result]display.Colour{
		state.Done: display.Green, state.NothingToDo: display.Green, state.Running: display.Cyan, notRun: display.Yellow,
	}[doc.Result], display.Red)
	fmt.Fprintf(p, "%-11s%s\n", "Result", p.Paint(tint, safetext.Escape(string(doc.Result))))
	field("Source", doc.Source)
	field("Instance", doc.Instance)
	field("SHA-256", doc.Digest)
	field("Dated", formatTime(doc.Date))
	field("Signed by", strings.Join(doc.Signers, ", "))
	if !doc.Started.IsZero() {
		field("Started", doc.Started.Format(time.RFC3339)+map[bool]string{true: ", at boot"}[doc.Boot])
	}
	if !doc.Finished.IsZero() {
		field("Took", fmt.Sprintf("%.2f s", doc.Finished.Sub(doc.Started).Seconds()))
	}
	for line := range strings.Lines(doc.Error) {
		field("Cause", strings.TrimSuffix(line, "\n"))
	}
	if u := doc.Update; u != nil {
		field("Update", formatTime(u.Time)+", "+resultAndCause(*u))
	}
	for _, in := range doc.Unsigned {
		field("Unsigned", in.What+" ("+in.Setting+")")
	}
	if doc.CloudInit {
		field("Beside", "cloud-init, which keeps the network, host name, SSH keys and growing")
	}
	if len(doc.Facts) > 0 {
		p.Section("Facts")
	}
	for _, name := range slices.Sorted(maps.Keys(doc.Facts)) {
		fmt.Fprintln(p, safetext.Escape(fmt.Sprintf("  %-19s%s", name, doc.Facts[name])))
	}
	p.Values(doc.Values)
	if len(doc.Steps) > 0 {
		p.Section("Steps")
	}
	for _, s := range doc.Steps {
		took := ""
		if s.Seconds > 0 {
			took = fmt.Sprintf("%.2f s", s.Seconds)
		}
		fmt.Fprintln(p, safetext.Escape(fmt.Sprintf("  %-12s %9s  %s", s.Result, took, strings.TrimPrefix(s.Entry+": "+s.Summary, ": "))))
	}
	p.Flush()
	c.warnAll(doc.Warnings)
}
