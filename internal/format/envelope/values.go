package envelope

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"net/textproto"
	"strings"

	"github.com/textaragent/textar-agent/internal/text/vars"
	"github.com/textaragent/textar-agent/internal/text/yamldoc"
)

// A valuesPart is what a pass has found of a MIME part with the machine's values. Its
// error counts only if the message holds a bundle too.
type valuesPart struct {
	values map[string]string
	err    error
}

func (p *valuesPart) read(header textproto.MIMEHeader, body io.Reader) {
	if p.values != nil || p.err != nil {
		p.err = cmp.Or(p.err, errors.New("the user-data has more than one part of type "+vars.PartType+"; merge them"))
		return
	}
	data, err := io.ReadAll(io.LimitReader(body, vars.MaxSize+1))
	switch {
	case err != nil:
		err = errors.New("it is damaged or cut short; send it again")
	case len(data) > vars.MaxSize:
		err = errors.New("it is over 64 KiB; make it smaller")
	case strings.EqualFold(header.Get("Content-Transfer-Encoding"), "base64"):
		data, err = yamldoc.DecodeBase64(string(data))
	}
	if err == nil {
		p.values, err = vars.ParsePart(data)
	}
	if err != nil {
		p.err = fmt.Errorf("the user-data's %s part: %w", vars.PartType, err)
	}
}
