// Package instance is an instance's end of the socket and the board that it shares with its worker.
package instance

import (
	"bufio"
	"encoding/binary"
	"errors"
	"io"
	"net"
	"strings"
	"sync"
	"syscall"
	"time"

	"google.golang.org/protobuf/proto"

	"flame/internal/config"
	"flame/internal/fault"
	"flame/internal/lending"
	"flame/internal/packed"
	"flame/internal/pb/native"
	v1 "flame/internal/pb/v1"
)

const (
	// SocketVariable names the socket, in a process that a worker started.
	SocketVariable = "FLAME_NATIVE_SOCKET"

	maxFrame = 64 << 20
	// Larger results go over the socket, where a system call no longer matters.
	maxOnBoard   = 32 << 10
	maxErrorText = 64 << 10
)

// Channel is the connection. One goroutine receives, and any may answer.
type Channel struct {
	socket *net.UnixConn
	reader *bufio.Reader
	board  board

	writing sync.Mutex
	scratch []byte
	// mustFollow is set when the next result must not overtake, on the board, what was sent on the socket.
	mustFollow bool
}

// Connect reaches the worker that started this process.
func Connect() (*Channel, error) {
	path := config.Variable(SocketVariable)
	if path == "" {
		return nil, fault.New(fault.InvalidConfig, SocketVariable+
			" is not set: a service is started by a Flame worker, after `flmctl register` or `flmctl deploy`")
	}
	socket, board, err := dialWorker(path)
	if err != nil {
		return nil, fault.Errorf(fault.Unavailable, "cannot reach the worker at %s: %v", path, err)
	}
	c := &Channel{socket: socket, reader: bufio.NewReaderSize(socket, 64<<10), board: board}
	lending.Register(func(waiting bool) {
		c.send(&native.FromInstance{Message: &native.FromInstance_Waiting{Waiting: waiting}})
	})
	return c, nil
}

func dialWorker(path string) (*net.UnixConn, board, error) {
	socket, err := net.DialUnix("unix", nil, &net.UnixAddr{Name: path})
	if err != nil {
		return nil, nil, err
	}
	board, err := receiveBoard(socket)
	if err != nil {
		socket.Close()
		return nil, nil, err
	}
	return socket, board, nil
}

func receiveBoard(socket *net.UnixConn) (board, error) {
	control := make([]byte, syscall.CmsgSpace(4))
	_, length, _, _, err := socket.ReadMsgUnix(make([]byte, 1), control)
	if err != nil {
		return nil, err
	}
	if messages, _ := syscall.ParseSocketControlMessage(control[:length]); len(messages) > 0 {
		if descriptors, _ := syscall.ParseUnixRights(&messages[0]); len(descriptors) > 0 {
			defer syscall.Close(descriptors[0])
			return openBoard(descriptors[0])
		}
	}
	return nil, errors.New("the worker closed the socket")
}

// Receive waits for a message. It gives nil once the worker is gone.
func (c *Channel) Receive() *native.ToInstance {
	var length uint32
	err := binary.Read(c.reader, binary.LittleEndian, &length)
	if err != nil || length > maxFrame {
		return nil
	}
	frame := make([]byte, length)
	if _, err := io.ReadFull(c.reader, frame); err != nil {
		return nil
	}
	message := &native.ToInstance{}
	if err := proto.Unmarshal(frame, message); err != nil {
		return nil
	}
	return message
}

// Claim says whether the task with this turn may start. If so, it counts as started.
func (c *Channel) Claim(turn uint64) bool {
	return c.board.claim(turn)
}

// Entered answers the request to enter.
func (c *Channel) Entered(failure error) {
	entered := &native.Entered{}
	if failure != nil {
		entered.Error = new(textOf(failure))
	}
	c.send(&native.FromInstance{Message: &native.FromInstance_Entered{Entered: entered}})
}

// Left answers the request to leave, and closes the socket.
func (c *Channel) Left() {
	c.send(&native.FromInstance{Message: &native.FromInstance_Left{Left: &native.Empty{}}})
	c.socket.Close()
}

// Advertise changes the affinity keys that this instance holds.
func (c *Channel) Advertise(change *v1.ExecutorAttributes) {
	c.writing.Lock()
	defer c.writing.Unlock()
	c.mustFollow = true
	c.write(&native.FromInstance{Message: &native.FromInstance_Attributes{Attributes: change}})
}

// Finish reports a task's result.
func (c *Channel) Finish(task uint64, took time.Duration, output []byte, failure error) {
	if failure == nil {
		failure = packed.Check("the task's output", output)
	}
	c.writing.Lock()
	defer c.writing.Unlock()
	result := binary.AppendUvarint(c.scratch[:0], task)
	result = binary.AppendUvarint(result, uint64(took))
	if failure == nil {
		result = packed.AppendSuccess(result, output)
	} else {
		result = packed.AppendFailure(result, textOf(failure))
	}
	var posted, mustWake bool
	if len(result) <= maxOnBoard && !c.mustFollow {
		c.scratch = result
		posted, mustWake = c.board.post(result)
	}
	if !posted {
		c.mustFollow = false
		c.write(&native.FromInstance{Message: &native.FromInstance_Results{Results: result}})
	} else if mustWake {
		c.write(&native.FromInstance{Message: &native.FromInstance_Wakeup{Wakeup: &native.Empty{}}})
	}
}

func (c *Channel) send(message *native.FromInstance) {
	c.writing.Lock()
	defer c.writing.Unlock()
	c.write(message)
}

// write needs the lock. Only a text that is not UTF-8 could fail to marshal, and if the worker is
// gone, Receive finds out.
func (c *Channel) write(message *native.FromInstance) {
	frame, _ := proto.MarshalOptions{}.MarshalAppend(make([]byte, 4, 16), message)
	binary.LittleEndian.PutUint32(frame, uint32(len(frame)-4))
	_, _ = c.socket.Write(frame)
}

func textOf(failure error) string {
	text := failure.Error()
	return strings.ToValidUTF8(text[:min(len(text), maxErrorText)], "\ufffd")
}
