package httpapi

import (
	"io"
	"net/http"
	"strconv"
	"time"

	"github.com/labstack/echo/v4"
)

const (
	backupType         = "application/gzip"
	backupWriteTimeout = time.Hour
	// Up to maxAutomaticLength, net/http sets Content-Length itself.
	maxAutomaticLength = 2048
)

// The header values of every JSON answer, shared to save allocations.
var (
	jsonType = []string{echo.MIMEApplicationJSON}
	noStore  = []string{"no-store"}
	noSniff  = []string{"nosniff"}
)

// A statusReply is the answer of a route whose protocol has statuses of its own.
type statusReply struct {
	status int
	body   any
}

// respond sends what a handler returned.
func respond(c echo.Context, status int, result any) error {
	switch result := result.(type) {
	case statusReply:
		return writeJSON(c, result.status, result.body)
	case http.Handler:
		result.ServeHTTP(c.Response(), c.Request())
		return nil
	case io.ReadCloser:
		return writeBackup(c, status, result)
	default:
		return writeJSON(c, status, result)
	}
}

func writeBackup(c echo.Context, status int, backup io.ReadCloser) error {
	defer backup.Close()
	// If this fails, the usual deadline applies.
	_ = http.NewResponseController(c.Response()).SetWriteDeadline(time.Now().Add(backupWriteTimeout))
	return c.Stream(status, backupType, backup)
}

// writeJSON sends a body as JSON, or no body if it is nil.
func writeJSON(c echo.Context, status int, body any) error {
	if body == nil {
		return c.NoContent(status)
	}
	buffer := getBuffer()
	defer putBuffer(buffer)
	data, err := appendJSON(buffer.AvailableBuffer(), body)
	if err != nil {
		return err
	}
	buffer.Write(append(data, '\n'))

	w := c.Response()
	header := w.Header()
	header["Content-Type"] = jsonType
	header["Cache-Control"] = noStore // an answer may have a token or a secret
	header["X-Content-Type-Options"] = noSniff
	if buffer.Len() > maxAutomaticLength {
		header.Set("Content-Length", strconv.Itoa(buffer.Len()))
	}
	w.WriteHeader(status)
	_, err = w.Write(buffer.Bytes())
	return err
}
