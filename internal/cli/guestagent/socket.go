package guestagent

import (
	"context"
	"errors"
	"io/fs"
	"net"
	"os"
	"syscall"
)

// socketMode lets only this user connect, since whoever connects gets the token.
const socketMode = 0o600

// listen makes a Unix socket that only this user can open.
func listen(ctx context.Context, path string) (net.Listener, error) {
	if isSocket(path) {
		if err := removeStaleSocket(ctx, path); err != nil {
			return nil, err
		}
	}
	config := net.ListenConfig{Control: restrictBeforeBind}
	listener, err := config.Listen(ctx, "unix", path)
	if err != nil {
		return nil, err
	}
	// On some systems restrictBeforeBind has no effect.
	if err := os.Chmod(path, socketMode); err != nil {
		listener.Close()
		return nil, err
	}
	return listener, nil
}

func isSocket(path string) bool {
	info, err := os.Lstat(path)
	return err == nil && info.Mode().Type() == fs.ModeSocket
}

// removeStaleSocket removes a socket that a crash left, and refuses one that is in use.
func removeStaleSocket(ctx context.Context, path string) error {
	conn, err := new(net.Dialer).DialContext(ctx, "unix", path)
	if err == nil {
		conn.Close()
		return errors.New("another agent is listening on " + path)
	}
	_ = os.Remove(path) // if this fails, listening reports why
	return nil
}

// restrictBeforeBind sets the mode on the socket itself, so there is no moment at which others could connect.
func restrictBeforeBind(_, _ string, conn syscall.RawConn) error {
	return conn.Control(func(fd uintptr) { _ = syscall.Fchmod(int(fd), socketMode) })
}
