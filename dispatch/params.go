package dispatch

import (
	"errors"
	"fmt"
	"strings"

	"github.com/textaragent/textar-agent/textar"
)

// parseParams reads the parameters of a type. Package mime would refuse
// dest=/opt/app, which is how people write a path, for want of quotes.
func parseParams(t textar.Type) (map[string]string, error) {
	params := map[string]string{}
	_, rest, _ := strings.Cut(string(t), ";")
	for {
		if rest = strings.TrimLeft(rest, " \t;"); rest == "" {
			return params, nil
		}
		name, after, found := strings.Cut(rest, "=")
		name = strings.ToLower(strings.TrimSpace(name))
		if !found || name == "" || strings.ContainsAny(name, `;" `) {
			return nil, errors.New("a parameter of the type has no value; write it as name=value")
		}
		if _, repeated := params[name]; repeated {
			return nil, fmt.Errorf("the type has the parameter %.64q twice; remove one", name)
		}
		value, after, ok := cutValue(strings.TrimLeft(after, " \t"))
		if !ok {
			return nil, fmt.Errorf("the parameter %.64q of the type has a stray or missing quote; put its whole value in quotes", name)
		}
		params[name], rest = value, after
	}
}

func cutValue(s string) (value, rest string, ok bool) {
	if !strings.HasPrefix(s, `"`) {
		value, rest, _ = strings.Cut(s, ";")
		return strings.TrimSpace(value), rest, !strings.Contains(value, `"`)
	}
	var b strings.Builder
	for i := 1; i < len(s); i++ {
		if s[i] == '"' {
			rest = strings.TrimLeft(s[i+1:], " \t")
			return b.String(), rest, rest == "" || rest[0] == ';'
		}
		if s[i] == '\\' && i+1 < len(s) {
			i++
		}
		b.WriteByte(s[i])
	}
	return "", "", false
}
