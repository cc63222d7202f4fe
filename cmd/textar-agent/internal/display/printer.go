package display

import (
	"bufio"
	"fmt"
	"io"
	"os"
	"strings"
	"unicode/utf8"

	"golang.org/x/term"

	"github.com/textaragent/textar-agent/internal/text/safetext"
)

const (
	defaultWidth = 80
	// labelWidth fits the longest label of a row, "unchanged", and a gap.
	labelWidth = 11
	// detailIndent is where a diff or a script stands, below its row.
	detailIndent = "      "
)

// A Printer writes a plan, or parts of one. It escapes all that comes from the
// bundle. Flush it afterwards.
type Printer struct {
	*bufio.Writer
	Palette
	width int
	// countUnchanged sums up the unchanged paths. A file or a pipe gets them all.
	countUnchanged bool
}

// NewPrinter returns a printer that suits w, which may be a terminal.
func NewPrinter(w io.Writer) *Printer {
	p := &Printer{Writer: bufio.NewWriter(w), Palette: PaletteFor(w), width: defaultWidth, countUnchanged: IsTerminal(w)}
	if f, ok := w.(*os.File); ok {
		if width, _, err := term.GetSize(int(f.Fd())); err == nil && width > 0 {
			p.width = width
		}
	}
	return p
}

// Section starts a part of the output.
func (p *Printer) Section(title string) { fmt.Fprintf(p, "\n%s\n", p.Paint(Bold, title)) }

// A span is text in one colour. It is not yet escaped.
type span struct {
	text   string
	colour Colour
	// whole keeps it on one line, as a path must be for searching and copying.
	whole bool
}

// column returns text that is padded to a width.
func column(c Colour, text string, width int) span {
	return span{text + strings.Repeat(" ", max(1, width-textWidth(safetext.Escape(text)))), c, true}
}

// row writes the head as it is, and then the body with a space between its spans.
// What does not fit goes on in further lines, under the start of the body.
func (p *Printer) row(head []span, body ...span) {
	indent := 0
	for _, s := range head {
		text := safetext.Escape(s.text)
		p.WriteString(p.Paint(s.colour, text))
		indent += textWidth(text)
	}
	at, fresh := indent, true
	for _, s := range body {
		words := []string{safetext.Escape(s.text)}
		if !s.whole {
			words = strings.Split(words[0], " ")
		}
		for _, word := range words {
			width := textWidth(word)
			// A word that is too long for its column may still fit further left.
			start := min(indent, max(p.width-width, len(detailIndent)))
			switch {
			case word == "":
				continue
			case !fresh && at+1+width <= p.width:
				p.WriteString(" ")
				at++
			case !fresh, start < indent && start+width <= p.width:
				p.WriteString("\n" + strings.Repeat(" ", start))
				at = start
			}
			p.WriteString(p.Paint(s.colour, word))
			at, fresh = at+width, false
		}
	}
	p.WriteString("\n")
}

func textWidth(s string) int { return utf8.RuneCountInString(s) }

// detail writes a line of a diff or a script. It is not wrapped, since a break
// would change what it seems to say.
func (p *Printer) detail(c Colour, line string) {
	fmt.Fprintf(p, "%s%s\n", detailIndent, p.Paint(c, safetext.Lines(strings.TrimSuffix(line, "\n"))))
}
