from http import HTTPStatus


class Refused(Exception):
    """A request gets this status, and a message for its sender."""

    def __init__(self, status: int, message: str, *headers: tuple[str, str]) -> None:
        super().__init__(message)
        self.status, self.headers = HTTPStatus(status), headers
