package signing

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"time"

	"golang.org/x/crypto/ssh"
	"golang.org/x/crypto/ssh/agent"
)

// Agent signs through ssh-agent, which reaches security keys and PKCS #11 tokens.
type Agent struct {
	Key ssh.PublicKey
	// Socket is the value of SSH_AUTH_SOCK.
	Socket string
}

// Sign implements [Signer].
func (a Agent) Sign(ctx context.Context, message []byte, _ time.Time) (*Signature, error) {
	const otherWays = "or give the secret key, or --sign-command"
	if a.Socket == "" {
		return nil, errors.New("a public key signs through ssh-agent, but SSH_AUTH_SOCK is not set; start an agent, " + otherWays)
	}
	conn, err := new(net.Dialer).DialContext(ctx, "unix", a.Socket)
	if err != nil {
		return nil, fmt.Errorf("cannot reach ssh-agent (%w); check SSH_AUTH_SOCK, %s", err, otherWays)
	}
	defer conn.Close()
	// There is no deadline, as the agent may be waiting for a touch or a PIN.
	defer context.AfterFunc(ctx, func() { conn.Close() })()

	signers, err := agent.NewClient(conn).Signers()
	if err != nil {
		return nil, fmt.Errorf("ssh-agent does not list its keys: %w", err)
	}
	i := slices.IndexFunc(signers, func(s ssh.Signer) bool { return bytes.Equal(s.PublicKey().Marshal(), a.Key.Marshal()) })
	if i < 0 {
		return nil, fmt.Errorf("ssh-agent does not hold the key %s; load it with ssh-add, %s", ssh.FingerprintSHA256(a.Key), otherWays)
	}
	sig, err := signSSH(signers[i], message)
	if err != nil {
		return nil, fmt.Errorf("ssh-agent did not sign, perhaps for want of a touch, a PIN or a confirmation: %w", err)
	}
	return sig, nil
}
