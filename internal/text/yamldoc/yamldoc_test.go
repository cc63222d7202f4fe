package yamldoc

import (
	"fmt"
	"strings"
	"testing"
)

// parse returns the top value, and a function that gives the problems so far.
func parse(text string) (Value, func() string) {
	var problems []string
	top := Parse([]byte(text), Limits{Indicators: 1000, Expansion: 1 << 20}, func(p Problem) {
		problems = append(problems, fmt.Sprintf("%d:%d: %s", p.Line, p.Column, p.Message))
	})
	return top, func() string { return strings.Join(problems, "\n") }
}

// walk reads every value as text, and returns lines of path=text.
func walk(v Value) (all string) {
	switch {
	case v.IsMap():
		for _, p := range v.Pairs() {
			all += walk(p.Value)
		}
	case v.IsList():
		for _, item := range v.List() {
			all += walk(item)
		}
	default:
		all = v.Path + "=" + v.Text() + "\n"
	}
	return all
}

func TestWalk(t *testing.T) {
	top, problems := parse("\ufeffa: &x {b: 1.10, c: [no, ~]}\r\nd: {b: 0640, <<: *x}\r\ne: !!binary aGk")
	if got, want := walk(top), "a.b=1.10\na.c[0]=no\na.c[1]=\nd.b=0640\nd.c[0]=no\nd.c[1]=\ne=hi\n"; got != want || problems() != "" {
		t.Errorf("got\n%s%s\nwant\n%s", got, problems(), want)
	}
}

func TestProblems(t *testing.T) {
	laughs := "- &a0 [x, x]\n"
	for i := range 70 {
		laughs += fmt.Sprintf("- &a%d [*a%d, *a%[2]d]\n", i+1, i)
	}
	for text, want := range map[string]string{
		"a: 1\nb:\n  c: 1\n  c: SECRET":  "4:3: b.c: is given twice, here and on line 3",
		"a: 1\nb: *SECRET":               "2:0: not valid YAML: an alias names no anchor",
		"a: !SECRET":                     "1:4: unknown YAML tag",
		"a:\n\t- SECRET":                 "2:0: not valid YAML: this line is indented with a tab",
		"a: 1\nb:\u00a0SECRET\nc: 1":     "2:0: not valid YAML: could not find expected ':'; replace the no-break",
		"a: 1\n---\nb: SECRET":           "2:0: a second YAML document",
		"a: 1\nb: caf\xe9 SECRET":        "2:0: is not UTF-8",
		"&a [SECRET, *a]":                "inside its own anchor",
		"{a:SECRET, a:SECRET}":           "(key): is given twice",
		"[" + strings.Repeat("a,", 1001): "items and punctuation",
		laughs:                           "aliases expand",
	} {
		top, problems := parse(text)
		if walk(top); !strings.Contains(problems(), want) || strings.Contains(problems(), "SECRET") {
			t.Errorf("%.40q gives %q, want %q", text, problems(), want)
		}
	}
}

func TestEqual(t *testing.T) {
	for text, want := range map[string]bool{
		`[a, "a"]`: true, "- [a, {b: c}]\n- - a\n  - b: c": true, "[~, null]": true, "[&x [a], *x]": true,
		"[a, b]": false, "[[a], [a, b]]": false, "[[a, b], {a: b}]": false, `[~, ""]`: false,
	} {
		top, _ := parse(text)
		if items := top.List(); items[0].Equal(items[1]) != want {
			t.Errorf("the items of %q are equal: %v", text, !want)
		}
	}
}

func TestLoss(t *testing.T) {
	for text, want := range map[string]Loss{
		"a: ! grep x f":                     LostBang,
		"b: 'é\u2028'\r\nc: [é]\ra:\n  ! x": LostBang,
		"a: &abc":                           LostToAnchor,
		"a: #abc":                           LostToComment,
		"a: #abc\nb: c":                     LostToComment,
		"a: #!/bin/sh\n  echo":              LostToComment,
		`a: echo "b #c"`:                    CutInQuotes,
		`a: sed 's/ #//' f`:                 CutInQuotes,
		"a: abc #def":                       MaybeCut,
		"a: &abc def":                       MaybeCut,
		"a: # none":                         NoLoss,
		"a: it's # fine":                    NoLoss,
		`a: echo "b" # it's fine`:           NoLoss,
		"a: &x\nb: *x":                      NoLoss,
		"a: ! 'quoted'":                     NoLoss,
		"a: b ! c":                          NoLoss,
		"a: |\n  ! b #c":                    NoLoss,
	} {
		top, problems := parse(text)
		got := Loss(-1)
		for _, p := range top.Pairs() {
			if p.Key.Is("a") {
				got = p.Value.Loss()
			}
		}
		if got != want {
			t.Errorf("%q has the loss %d, want %d %s", text, got, want, problems())
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add("a: &x {b: [c, ! d]}\ne: {<<: *x}\nf: #g")
	f.Fuzz(func(t *testing.T, text string) {
		top, _ := parse(text)
		if walk(top); !top.Equal(top) { //nolint:gocritic // the point is that it holds for any value
			t.Error("a value differs from itself")
		}
	})
}

func TestFlatten(t *testing.T) {
	const text = "base: &b {mtu: 9000, dhcp4: 'yes'} # note\nbody:\n  cards:\n    a: {<<: *b, mtu: 1500, gone: ~}\n    b:\n  list: [*b]\n"
	const want = `top:
    cards:
        a:
            mtu: 1500
            dhcp4: 'yes'
        b: {}
    list:
        - mtu: 9000
          dhcp4: 'yes'
`
	doc := Parse([]byte(text), Limits{Indicators: 100, Expansion: 1 << 20}, func(p Problem) { t.Error(p) })
	if got, err := doc.Map()["body"].Flatten("top", "cards"); err != nil || string(got) != want {
		t.Errorf("got %v and\n%s", err, got)
	}
}

func TestMapKeepsTheLastOfARepeatedKey(t *testing.T) {
	doc := Parse([]byte("a: 1\nb: 2\na: 3"), Limits{Indicators: 100}, func(p Problem) { t.Error(p) })
	if m := doc.Map(); len(m) != 2 || m["a"].Text() != "3" || m["b"].Text() != "2" || m["c"].Present() {
		t.Errorf("got %v", m)
	}
}
