package display

import (
	"cmp"
	"fmt"
	"strings"

	"github.com/textaragent/textar-agent/dispatch"
)

// maxOwnerWidth keeps one long name from pushing every path to the right.
const maxOwnerWidth = 22

// byEntry groups files by their entries, which it lists in order of appearance.
// All plain entries share the group "". An entry is plain if it writes only its
// own path and the directories above it.
func byEntry(files []*dispatch.PlannedFile) (order []string, groups map[string][]*dispatch.PlannedFile) {
	handled := map[string]bool{}
	for _, f := range files {
		if rest, ok := strings.CutPrefix(f.Entry, f.Path); !ok || rest != "" && rest[0] != '/' {
			handled[f.Entry] = true
		}
	}
	groups = map[string][]*dispatch.PlannedFile{}
	for _, f := range files {
		entry := ""
		if handled[f.Entry] {
			entry = f.Entry
		}
		if groups[entry] == nil {
			order = append(order, entry)
		}
		groups[entry] = append(groups[entry], f)
	}
	return order, groups
}

// Changed lists what the main transaction of a real run has changed, up to a limit.
func (p *Printer) Changed(plan *dispatch.Plan, limit int) {
	var changed []*dispatch.PlannedFile
	for i := range plan.Files {
		if f := &plan.Files[i]; f.Op != dispatch.Unchanged && !f.Deferred {
			changed = append(changed, f)
		}
	}
	p.files("  ", changed[:min(limit, len(changed))])
	if len(changed) > limit {
		fmt.Fprintf(p, "  and %d more\n", len(changed)-limit)
	}
}

// files writes a row for each file. The owners get a column only if one of them
// is not root, so that the exception stands out and the paths have room.
func (p *Printer) files(indent string, files []*dispatch.PlannedFile) {
	counted := func(f *dispatch.PlannedFile) bool { return p.countUnchanged && f.Op == dispatch.Unchanged }
	ownerWidth, unchanged := 0, 0
	for _, f := range files {
		if owner := ownerOf(f.Owner, f.Group); counted(f) {
			unchanged++
		} else if f.Op != dispatch.Remove && (owner != "" && owner != "root:root" || ownerChanges(f)) {
			ownerWidth = max(ownerWidth, len("root:root")+2, min(textWidth(owner)+2, maxOwnerWidth))
		}
	}
	for _, f := range files {
		if !counted(f) {
			p.file(indent, f, ownerWidth)
		}
	}
	if unchanged > 0 {
		p.row([]span{{text: indent}, column(Dim, string(dispatch.Unchanged), labelWidth)}, span{Count(unchanged, "path"), Dim, true})
	}
}

func (p *Printer) file(indent string, f *dispatch.PlannedFile, ownerWidth int) {
	colour, mode, owner := Green, f.Mode, ownerOf(f.Owner, f.Group)
	switch f.Op {
	case dispatch.Unchanged:
		colour = Dim
	case dispatch.Replace, dispatch.Update, dispatch.Edit:
		colour = Yellow
	case dispatch.Remove:
		colour, mode, owner = Red, "", ""
	}
	if f.Type == "symlink" {
		mode = "" // a link's is always 0777, and means nothing
	}
	head := []span{{text: indent}, column(colour, string(f.Op), labelWidth), column("", mode, len("0644")+2)}
	if ownerWidth > 0 {
		head = append(head, column("", owner, ownerWidth))
	}
	path, target := span{text: f.Path, whole: true}, span{whole: true}
	switch {
	case f.Type == "directory":
		path.text += "/"
	case f.Type == "hardlink":
		target.text = "=> " + f.Target
	case f.Type == "symlink" && f.Op != dispatch.Remove:
		target.text = "-> " + f.Target
	}
	p.row(head, path, target, span{inBrackets(formerState(f)), Yellow, true}, span{inBrackets(remarks(f)), Dim, true})

	if f.NoDiff != "" {
		p.detail(Dim, "content hidden: "+f.NoDiff)
	}
	for line := range strings.Lines(f.Diff) {
		p.detail(map[byte]Colour{'+': Green, '-': Red, '@': Cyan}[line[0]], line)
	}
}

// ownerOf returns "owner:group". With no root, either may be unknown.
func ownerOf(owner, group string) string { return strings.TrimSuffix(owner+":"+group, ":") }

func ownerChanges(f *dispatch.PlannedFile) bool {
	return f.Was != nil && (f.Was.Owner != f.Owner || f.Was.Group != f.Group)
}

// formerState says what a path's type, mode and owner were, where they change.
func formerState(f *dispatch.PlannedFile) string {
	was := f.Was
	if was == nil {
		return ""
	}
	var parts []string
	switch {
	case was.Type == "symlink" && f.Type != "symlink":
		parts = append(parts, "a link to "+was.Target)
	case was.Type != f.Type && (was.Type != "file" || f.Type != "hardlink"):
		parts = append(parts, "a "+was.Type)
	}
	if was.Mode != f.Mode && was.Type != "symlink" {
		parts = append(parts, was.Mode)
	}
	if ownerChanges(f) {
		parts = append(parts, ownerOf(was.Owner, was.Group))
	}
	return "was " + cmp.Or(strings.Join(parts, ", "), "of another type")
}

func remarks(f *dispatch.PlannedFile) string {
	var parts []string
	if f.Type == "file" && f.Op != dispatch.Remove && f.Op != dispatch.Edit && (f.Op != dispatch.Update || f.Size > 0) {
		parts = append(parts, Size(f.Size))
	}
	if f.RealPath != "" {
		parts = append(parts, "lands at "+f.RealPath)
	}
	return strings.Join(append(parts, f.Attributes...), ", ")
}

func inBrackets(text string) string {
	if text == "" {
		return ""
	}
	return "(" + text + ")"
}
