package signing

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"time"

	"github.com/textaragent/textar-agent/verify"
)

// GPG signs through the user's own gpg, which asks for a passphrase or PIN in
// its usual way and reaches keys on hardware tokens.
type GPG struct {
	// KeyID is anything that gpg's --local-user takes.
	KeyID string
	// Passphrase, if not nil, is handed to gpg in place of its prompt.
	Passphrase []byte
	// Stderr receives gpg's own messages.
	Stderr io.Writer
}

// Sign implements [Signer]. gpg dates the signature by its own clock.
func (g GPG) Sign(ctx context.Context, message []byte, _ time.Time) (*Signature, error) {
	// The user's gpg.conf may ask for armor or text mode.
	args := []string{"--no-armor", "--no-textmode", "--local-user=" + g.KeyID, "--output=-", "--detach-sign"}
	var input io.Reader = bytes.NewReader(message)
	if g.Passphrase != nil {
		// gpg takes the first line for the passphrase and signs the rest.
		if bytes.ContainsAny(g.Passphrase, "\r\n") {
			return nil, errors.New("gpg takes a passphrase of one line only; remove the line break from it")
		}
		args = append([]string{"--batch", "--pinentry-mode=loopback", "--passphrase-fd=0"}, args...)
		input = io.MultiReader(bytes.NewReader(g.Passphrase), bytes.NewReader([]byte("\n")), input)
	}
	packets, err := g.run(ctx, input, args...)
	if err != nil {
		return nil, err
	}
	sig, err := openPGPSignature(packets)
	if err != nil {
		return nil, fmt.Errorf("what gpg made: %w", err)
	}
	sigs, err := readSignaturePackets(packets)
	if err != nil {
		return nil, err
	}
	args = []string{"--batch", "--no-armor", "--output=-", "--export", "--"}
	for _, s := range sigs {
		args = append(args, fmt.Sprintf("0x%016X", *s.IssuerKeyId))
	}
	public, err := g.run(ctx, nil, args...)
	if err != nil {
		return nil, err
	}
	if sig.Keys, err = verify.ParseKeys(public); err != nil {
		return nil, fmt.Errorf("the agent cannot use this key: %w", err)
	}
	return sig, nil
}

func (g GPG) run(ctx context.Context, input io.Reader, args ...string) ([]byte, error) {
	cmd := exec.CommandContext(ctx, "gpg", args...)
	cmd.Stdin, cmd.Stderr = input, g.Stderr
	// gpg looks for the terminal on its standard input, which is the message.
	if os.Getenv("GPG_TTY") == "" {
		if tty := terminalName(); tty != "" {
			cmd.Env = append(os.Environ(), "GPG_TTY="+tty)
		}
	}
	out, err := cmd.Output()
	switch {
	case errors.Is(err, exec.ErrNotFound):
		return nil, errors.New("gpg is not on the PATH; install GnuPG, or sign with --key")
	case err != nil:
		return nil, fmt.Errorf("gpg failed (%w); see its message above, and gpg --list-secret-keys for the keys it has", err)
	}
	return out, nil
}

// terminalName asks tty(1), because the system calls for it differ on every
// platform. It is empty where there is no terminal.
func terminalName() string {
	for _, f := range []*os.File{os.Stdin, os.Stderr} {
		cmd := exec.Command("tty")
		cmd.Stdin = f
		if name, err := cmd.Output(); err == nil {
			return string(bytes.TrimSpace(name))
		}
	}
	return ""
}
