package vars

import (
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/textaragent/textar-agent/internal/text/suggest"
	"github.com/textaragent/textar-agent/internal/text/yamldoc"
)

// maxInt bounds a whole number, so that a template's arithmetic and JSON keep it exact.
const maxInt = 1 << 53

// Parse reads an entry of the type [EntryType]. It reports each mistake, and leaves out
// the declarations that have one.
func Parse(data []byte, report func(yamldoc.Problem)) (declared []Declaration) {
	if len(data) > MaxSize {
		report(yamldoc.Problem{Message: "the declarations are over 64 KiB; make them smaller"})
		return nil
	}
	doc := yamldoc.Parse(data, yamldoc.Limits{Indicators: 10_000, Expansion: MaxSize, Plain: true}, report)
	for _, pair := range doc.Pairs() {
		before := doc.Problems()
		d := Declaration{Name: pair.Key.Raw(), Line: pair.Key.Line}
		if !ValidName(d.Name) {
			pair.Key.Fail("is not a name; use %s", NameRule)
		}
		d.read(pair.Value)
		if doc.Problems() == before {
			declared = append(declared, d)
		}
	}
	return declared
}

func (d *Declaration) read(v yamldoc.Value) {
	before := v.Problems()
	fields := readFields(v)
	d.Type = Type(fields["type"].Choice(string(IP), string(CIDR), string(Hostname), string(Bool), string(Int)))
	d.Optional = fields["optional"].Bool(false)
	d.readRange(fields["min"], fields["max"])
	d.readPattern(fields["pattern"])
	if v.Problems() == before {
		d.readChoices(fields["one_of"])
	}
	fallback := fields["default"]
	if v.Problems() > before || !fallback.Present() {
		return
	}
	value, err := d.Check(fallback.Text())
	switch {
	case d.Optional:
		fallback.Fail("does not go with optional; keep one")
	case err != nil:
		fallback.Fail("has to be %v; for a value that may be missing, write optional: true", err)
	}
	d.Default = value.Text
}

func readFields(v yamldoc.Value) map[string]yamldoc.Value {
	known := []string{"one_of", "type", "pattern", "min", "max", "default", "optional"}
	fields := map[string]yamldoc.Value{}
	for _, pair := range v.Pairs() {
		key := pair.Key.Raw()
		near := suggest.Closest(key, known)
		switch {
		case slices.Contains(known, key) && !pair.Value.Given() && key != "default":
			pair.Key.Fail("has no value; give it one, or remove it")
		case slices.Contains(known, key):
			fields[key] = pair.Value
		case near != "":
			pair.Key.Fail("is unknown; did you mean %s?", near)
		default:
			pair.Key.Fail("is unknown; use %s", strings.Join(known, ", "))
		}
	}
	return fields
}

// readRange starts the range at 0 unless the signer says otherwise, since a
// program may take a negative number for an option.
func (d *Declaration) readRange(low, high yamldoc.Value) {
	d.min, d.max = low.Int(-maxInt, maxInt), maxInt
	if high.Given() {
		d.max = high.Int(d.min, maxInt)
	}
	for _, bound := range []yamldoc.Value{low, high} {
		if bound.Given() && d.Type != Int {
			bound.Fail("goes only with type: int")
		}
	}
}

func (d *Declaration) readPattern(v yamldoc.Value) {
	if !v.Given() {
		return
	}
	d.pattern = v.OneLine()
	// It has to compile by itself too, or "a)|(b" would escape from the anchors.
	_, err := regexp.Compile(d.pattern)
	if err == nil {
		d.whole, err = regexp.Compile(`\A(?:` + d.pattern + `)\z`)
	}
	if err != nil {
		v.Fail("is not a regular expression in RE2's syntax; correct it")
	}
}

func (d *Declaration) readChoices(v yamldoc.Value) {
	items := v.List()
	if v.IsList() && len(items) == 0 {
		v.Fail("is empty; list what the value may be")
	}
	if len(items) == 0 {
		return
	}
	if d.Type == "" {
		d.Type = typeOfChoices(items)
	}
	var choices []string
	for _, item := range items {
		before := v.Problems()
		alone := *d
		text := item.OneLine()
		if d.Type == "" {
			alone.OneOf = []string{text}
		}
		value, err := alone.Check(text)
		switch {
		case v.Problems() > before:
		case text == "" || len(text) > MaxLength:
			item.Fail("has to be 1 to %d bytes of text; for a value that may be missing, write optional: true", MaxLength)
		case err != nil:
			item.Fail("does not fit the type or the pattern beside it; correct one of them")
		}
		choices = append(choices, value.Text)
	}
	d.OneOf = choices
}

// typeOfChoices returns the type of choices that are all plain numbers, or all true
// and false. A template then compares them as it would its own numbers and booleans.
func typeOfChoices(items []yamldoc.Value) Type {
	all := func(test func(text string) bool) bool {
		return !slices.ContainsFunc(items, func(item yamldoc.Value) bool { return !item.Unquoted() || !test(item.Raw()) })
	}
	isNumber := func(text string) bool {
		n, _ := strconv.ParseUint(text, 10, 53)
		return strconv.FormatUint(n, 10) == text
	}
	switch {
	case all(isNumber):
		return Int
	case all(func(text string) bool { return text == "true" || text == "false" }):
		return Bool
	}
	return ""
}
